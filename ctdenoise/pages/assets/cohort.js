// A scan goes in the first section that it fits.
const SECTIONS = {
  Failed: (scan) => scan.error,
  "With warnings": (scan) => scan.warnings,
  "Unlike the others": (scan) => scan.unusual.length,
  "Nothing to note": () => true,
};

function card(scan) {
  const noise = scan.error ? "" : `Noise SD ${shown(scan.noise_before)} before, ${shown(scan.noise_after)} after (${shown(scan.method)})`;
  const remarks = [scan.error, scan.warnings, ...scan.unusual].filter(Boolean).map((text) => el("p", { class: "remark" }, text));
  return el("figure", { class: "card" },
    scan.picture ? el("img", { src: scan.picture, alt: `${scan.name}, before and after` }) : "",
    el("figcaption", {}, el("strong", { title: scan.input }, scan.name), el("p", {}, noise), remarks));
}

const tally = Object.entries(DATA.counts).filter(([, count]) => count).map(([status, count]) => `${count} ${status}`);
MAIN.append(
  el("p", {}, `Scans: ${tally.join(", ") || "none"}. Each picture shows the middle slice before and after filtering.`),
  ...DATA.warnings.map(note),
  ...DATA.warning_kinds.map(({ kind, scans }) => note(`${scans} × ${kind}.`)),
);
const sectionOf = (scan) => Object.keys(SECTIONS).find((title) => SECTIONS[title](scan));
for (const title of Object.keys(SECTIONS)) {
  const own = DATA.scans.filter((scan) => sectionOf(scan) === title);
  if (own.length) MAIN.append(el("h2", {}, `${title} (${own.length})`), el("div", { class: "cards" }, own.map(card)));
}
