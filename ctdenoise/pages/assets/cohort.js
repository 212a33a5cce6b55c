// A scan goes in the first section that it fits.
const SECTIONS = {
  Failed: (scan) => scan.error,
  "With warnings": (scan) => scan.warnings,
  "Unlike the others": (scan) => scan.unusual.length,
  "Nothing to note": () => true,
};

function card(scan) {
  const figure = (value) => (value === null ? "not measured" : shown(value));
  const noise = scan.error ? "" : `Noise SD ${figure(scan.noise_before)} before, ${figure(scan.noise_after)} after (${shown(scan.method)})`;
  const about = [scan.description, scan.kernel && `kernel ${scan.kernel}`, scan.slice_mm && `slices ${scan.slice_mm} mm apart`];
  const remarks = [scan.error, scan.warnings, ...scan.unusual].filter(Boolean).map((text) => el("p", { class: "remark" }, text));
  return el("figure", { class: "card" },
    scan.picture ? el("img", { src: scan.picture, alt: `${scan.name}, before and after` }) : "",
    el("figcaption", {}, el("strong", { title: scan.input }, scan.name), el("p", { class: "note" }, about.filter(Boolean).join(", ")), el("p", {}, noise), remarks));
}

const tally = Object.entries(DATA.counts).filter(([, count]) => count).map(([status, count]) => `${count} ${status}`);
MAIN.append(
  el("p", {}, `Scans: ${tally.join(", ") || "none"}. Each picture shows a detail of the middle slice at full size, before and after filtering. Its residual is what was removed, and should look like noise alone.`),
  ...DATA.warnings.map(note),
  ...DATA.warning_kinds.map(({ kind, scans }) => note(`${scans} × ${kind}.`)),
);
const sectionOf = (scan) => Object.keys(SECTIONS).find((title) => SECTIONS[title](scan));
for (const title of Object.keys(SECTIONS)) {
  const own = DATA.scans.filter((scan) => sectionOf(scan) === title);
  if (own.length) MAIN.append(el("h2", {}, `${title} (${own.length})`), el("div", { class: "cards" }, own.map(card)));
}
if (DATA.left_out.length) {
  const rows = DATA.left_out.map((scan) => [scan.input, scan.series, scan.description, scan.reason]);
  MAIN.append(el("h2", {}, `Left out (${rows.length})`), table(["Input", "Series", "Description", "Reason"], rows));
}
