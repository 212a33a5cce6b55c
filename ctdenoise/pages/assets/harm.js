const { report, limits, pictures } = DATA;
const tables = Object.fromEntries(report.tables.map((each) => [each.name, each]));
const methods = report.methods.map((row) => row.method);
// As the tables name them, which is with a remark where one missed its target.
const headed = tables.noise_left.rows.map((row) => row.method);

// The sign marks a bad figure for a reader who cannot tell the colour.
function cell(value, isBad = false) {
  return el("td", isBad ? { class: "bad" } : {}, shown(value) + (isBad ? " ▲" : ""));
}

function section(name, headings, rows, ...notes) {
  const lines = [...headings, ...rows].map((cells) => el("tr", {}, cells));
  const body = el("div", { class: "scroll" }, el("table", { id: name }, lines));
  return [el("h2", {}, tables[name].title), body, ...[...notes, tables[name].note].map(note)];
}

function heads(...names) {
  return names.map((name) => el("th", {}, name));
}

function keptSection() {
  const rows = new Map();
  tables.harm.rows.forEach((text, k) => {
    const figures = report.harm[k], key = `${text.structure} ${text.HU}`;
    if (!rows.has(key)) rows.set(key, [cell(text.structure), cell(text.HU), cell(text.sites)]);
    rows.get(key).push(
      cell(text["contrast kept"], figures.contrast_kept < limits.kept),
      cell(text["d′ after / before"], figures.d_prime_ratio < limits.dPrime),
    );
  });
  const headings = [
    [el("th", { colspan: 3 }), ...headed.slice(1).map((name) => el("th", { colspan: 2, class: "heading" }, name))],
    heads("structure", "HU", "sites", ...methods.flatMap(() => ["contrast kept", "d′ after / before"])),
  ];
  const legend = `▲ marks less than ${limits.kept} of the contrast, or less than ${limits.dPrime} of d′.`;
  return section("harm", headings, [...rows.values()], legend);
}

function noiseSection() {
  const rows = report.noise_left.map((row, k) => [
    cell(headed[k]),
    cell(row.noise_sd),
    cell(row.mean_frequency),
    cell(row.specks_per_thousand, row.specks_per_thousand > limits.specks),
  ]);
  const headings = [heads("method", "noise SD, HU", "mean frequency, 1/mm", "specks per thousand")];
  return section("noise_left", headings, rows, `▲ marks more than ${limits.specks} specks per thousand.`);
}

function curveSection() {
  return [
    el("h2", {}, "Contrast kept as the strength grows"),
    note(`The number at each point is its strength. The dashed line is at ${limits.kept} of the contrast.`),
    el("div", { class: "plots" }, report.plots.map((each) => plot({ ...each, y_limit: limits.kept }))),
  ];
}

function gallerySection() {
  const rings = ([height, width]) => [25, 75].flatMap((top) => [25, 75].map((left) =>
    el("span", { class: "ring", style: `top: ${top}%; left: ${left}%; height: ${50 * height}%; width: ${50 * width}%` })));
  const figure = ([name, src], ring) =>
    el("figure", {}, el("div", { class: "marked" }, el("img", { src, alt: name }), rings(ring)), el("figcaption", {}, name));
  const card = ({ title, images, ring }) =>
    el("div", { class: "card" }, el("p", {}, title), el("div", { class: "gallery" }, Object.entries(images).map((each) => figure(each, ring))));
  return [
    el("h2", {}, "The same four sites, before and after"),
    note("A ring marks where the structure was put."),
    el("div", { class: "cards" }, pictures.map(card)),
  ];
}

function answerSection() {
  const { rows } = tables.strength_limits, columns = Object.keys(rows[0]);
  const line = (row) => columns.map((name) => cell(row[name], methods.includes(name) && parseFloat(row[name]) < 1));
  return section("strength_limits", [heads(...columns)], rows.map(line), "▲ marks where the default strength is too high.");
}

const { input } = report;
document.title = document.querySelector("h1").textContent = `Harm: ${input ? input.path : "the built-in phantom"}`;
const grid = input ? `${input.shape.join(" × ")} voxels of ${input.spacing_mm.map(shown).join(" × ")} mm; ` : "";
const conclusions = report.methods.map((row) => row.conclusion);
MAIN.append(
  ...conclusions.map((text) => el("p", { class: "verdict" }, text)),
  note(`A structure is harmed when it keeps less than ${100 * limits.kept}% of its contrast, or ${100 * limits.dPrime}% of d′, its detectability. ${grid}ctdenoise ${report.version}.`),
  ...report.warnings.filter((text) => !conclusions.some((each) => each.includes(text))).map((text) => el("p", { class: "note remark" }, text)),
  ...keptSection(),
  ...noiseSection(),
  ...(report.plots.length ? curveSection() : []),
  ...gallerySection(),
  ...(tables.strength_limits ? answerSection() : []),
);
