const { scans, columns } = DATA;
const CARDS_AT_A_TIME = 30, MOST_NAMES = 30, MOST_LABELS = 8;
const hasMissed = (scan) => ["out of reach", "missed", "in doubt"].includes(scan.outcome);
// A scan goes in the first section that it fits.
const SECTIONS = {
  Failed: (scan) => scan.error,
  "Missed the target": hasMissed,
  "With warnings": (scan) => scan.warnings,
  "Unlike the others": (scan) => scan.unusual.length,
  "Nothing to note": () => true,
};
const titles = Object.keys(SECTIONS);
const remarksOf = (scan) => [scan.error, scan.warnings, ...scan.unusual].filter(Boolean);
for (const scan of scans) scan.section = titles.find((title) => SECTIONS[title](scan));
scans.sort((a, b) => titles.indexOf(a.section) - titles.indexOf(b.section));

// A click on a point leaves only its scan in the table and the pictures.
function pick(scan) {
  filter.value = scan.name;
  showScans([scan]);
  filter.scrollIntoView();
}

// For a series with a point for each of these scans.
function namedPoints(own) {
  return { is_scatter: true, names: own.map((scan) => scan.name), onpick: (k) => pick(own[k]) };
}

function noisePlot() {
  const own = scans.filter((scan) => scan.noise_before).sort((a, b) => a.noise_before - b.noise_before);
  if (own.length < 2) return null;
  const target = new Set(own.map((scan) => scan.target_sd)).size === 1 ? own[0].target_sd : null;
  const x = own.map((_, k) => k + 1), hasRoom = own.length <= MOST_NAMES;
  const labelled = new Set(hasRoom ? [] : own.filter((scan) => scan.unusual.length).slice(-MOST_LABELS));
  return {
    title: "Noise before and after",
    x_label: "Scans, from the least noisy to the noisiest",
    x_names: hasRoom ? own.map((scan) => scan.name) : null,
    y_label: "Noise SD",
    y_limit: target,
    // The first curve's labels go to the left, where the noisiest scans have room for them.
    series: [
      { name: "Before", x, y: own.map((scan) => scan.noise_before), labels: own.map((scan) => (labelled.has(scan) ? shortened(scan.name) : "")), ...namedPoints(own) },
      { name: target ? `After. The dashed line is the target of ${shown(target)}` : "After", x, y: own.map((scan) => scan.noise_after), ...namedPoints(own) },
    ],
  };
}

function sharpnessPlot() {
  const own = scans.filter((scan) => scan.sharpness_before && scan.sharpness_after && scan.noise_before && scan.noise_after);
  if (own.length < 2) return null;
  const points = (name, stage) => ({ name, x: own.map((scan) => scan[`sharpness_${stage}`]), y: own.map((scan) => scan[`noise_${stage}`]), ...namedPoints(own) });
  return { title: "Sharpness and noise, as measured", x_label: "Sharpness, f50 per mm", y_label: "Noise SD", series: [points("Before", "before"), points("After", "after")] };
}

// Each gives what `plot` takes, or null where this cohort has nothing to show.
const PLOTS = [noisePlot, sharpnessPlot];

function card(scan) {
  const figure = (value) => (value === null ? "not measured" : shown(value));
  const noise = scan.error ? "" : `Noise SD ${figure(scan.noise_before)} before, ${figure(scan.noise_after)} after (${shown(scan.method)})`;
  const about = [scan.description, scan.kernel && `kernel ${scan.kernel}`, scan.slice_mm && `slices ${scan.slice_mm} mm apart`];
  return el("figure", { class: "card" },
    scan.picture ? el("img", { src: scan.picture, alt: `${scan.name}, before and after` }) : "",
    el("figcaption", {}, el("strong", { title: scan.input }, scan.name), el("p", { class: "note" }, about.filter(Boolean).join(", ")), el("p", {}, noise),
      remarksOf(scan).map((text) => el("p", { class: "remark" }, text))));
}

// Pictures are what makes a page slow, so they come a few at a time.
function showCards(own, count = CARDS_AT_A_TIME) {
  let left = count;
  const sections = titles.flatMap((title) => {
    const members = own.filter((scan) => scan.section === title), drawn = members.slice(0, left);
    left -= drawn.length;
    return drawn.length ? [el("h2", {}, `${title} (${members.length})`), el("div", { class: "cards" }, drawn.map((scan) => (scan.card ??= card(scan))))] : [];
  });
  const more = el("button", { id: "more", onclick: () => showCards(own, 2 * count) }, `Show more of the other ${own.length - count}`);
  cards.replaceChildren(...sections, own.length > count ? el("p", {}, more) : "");
}

const fields = [{ heading: "scan", of: (scan) => scan.name }, { heading: "note", of: (scan) => (scan.section === titles.at(-1) ? "" : scan.section) },
  ...columns.map((heading, k) => ({ heading, of: (scan) => scan.cells[k] }))];
const body = el("tbody"), cards = el("div"), count = el("span", { id: "count", class: "note" });
const filter = el("input", { id: "filter", type: "search", size: 48, placeholder: "Words, or a condition such as noise_after>20", oninput: () => showScans() });
const heads = fields.map((field, k) => el("th", {}, el("button", { onclick: () => sortBy(k) }, field.heading)));
const byText = new Intl.Collator(undefined, { numeric: true }).compare;
const isEmpty = (value) => value === null || value === "";
for (const scan of scans) {
  const texts = fields.map((field) => (isEmpty(field.of(scan)) ? "" : shown(field.of(scan))));
  scan.words = [...texts, scan.input, ...remarksOf(scan)].join("\n").toLowerCase();
  scan.row = el("tr", { title: remarksOf(scan).join(" ") },
    el("td", {}, el("button", { onclick: () => pick(scan) }, scan.name)), texts.slice(1).map((text) => el("td", {}, text)));
}

function sortBy(k) {
  const sign = heads[k].getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const head of heads) head.removeAttribute("aria-sort");
  heads[k].setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  scans.sort((first, second) => {
    const a = fields[k].of(first), b = fields[k].of(second);
    if (isEmpty(a) || isEmpty(b)) return isEmpty(a) - isEmpty(b);
    return sign * (Number.isNaN(a - b) ? byText(a, b) : a - b);
  });
  showScans();
}

// A word is looked for anywhere in the row, unless it is a condition on a column.
function testFor(word) {
  const [, name, relation, wanted] = word.match(/^(.+?)(<=|>=|!=|[<>=])(.*)$/) ?? [];
  const field = fields.find(({ heading }) => heading.toLowerCase().replaceAll(" ", "_") === name);
  if (!field) return (scan) => scan.words.includes(word);
  return (scan) => {
    const value = field.of(scan), gap = isEmpty(value) ? NaN : value - wanted;
    const isSame = typeof value === "number" ? Number(shown(value)) === Number(wanted) : String(value ?? "").toLowerCase() === wanted;
    return { "<": gap < 0, "<=": gap <= 0, ">": gap > 0, ">=": gap >= 0, "=": isSame, "!=": !isSame }[relation];
  };
}

function matching() {
  const tests = filter.value.toLowerCase().replace(/\s*(<=|>=|!=|[<>=])\s*/g, "$1").split(/\s+/).map(testFor);
  return scans.filter((scan) => tests.every((test) => test(scan)));
}

function showScans(own = matching()) {
  body.replaceChildren(...own.map((scan) => scan.row));
  count.textContent = `${own.length} of ${scans.length} scans. Click a heading to sort, and a name for its picture.`;
  showCards(own);
}

const tally = Object.entries(DATA.counts).filter(([, count]) => count).map(([status, count]) => `${count} ${status}`);
MAIN.append(
  el("p", {}, `Scans: ${tally.join(", ") || "none"}.`),
  ...DATA.warnings.map(note),
  ...DATA.warning_kinds.map(({ kind, scans }) => note(`${scans} × ${kind}.`)),
  el("div", { class: "plots" }, PLOTS.map((each) => each()).filter(Boolean).map(plot)),
  el("div", { class: "bar" }, el("label", {}, "Filter", filter), count),
  el("div", { class: "scroll sortable" }, el("table", { id: "scans" }, el("thead", {}, el("tr", {}, heads)), body)),
  note("Each picture shows a detail of the middle slice at full size, before and after filtering. Its residual is what was removed, and should show no bright or dark structures. Smooth grey bands along edges are places where little was removed."),
  cards,
);
showScans();
if (DATA.left_out.length) {
  const keys = ["input", ...DATA.own_columns, "series", "description", "reason"];
  MAIN.append(el("h2", {}, `Left out (${DATA.left_out.length})`), table(keys, DATA.left_out.map((scan) => keys.map((key) => scan[key]))));
}
