// A scan goes in the first section that it fits.
const SECTIONS = {
  Failed: (scan) => scan.error,
  "With warnings": (scan) => scan.warnings,
  "Unlike the others": (scan) => scan.unusual.length,
  "Nothing to note": () => true,
};

// With a target, the noise afterwards is the level that `info` is expected to find.
const noiseAfter = (scan) => scan.expected_sd ?? scan.noise_after;

function noisePlot() {
  const scans = DATA.scans.filter((scan) => scan.noise_before).sort((a, b) => a.noise_before - b.noise_before);
  if (scans.length < 2) return "";
  const targets = new Set(scans.map((scan) => scan.target_sd));
  const target = targets.size === 1 ? scans[0].target_sd : null;
  const x = scans.map((_, k) => k + 1);
  const labels = scans.map((scan) => (target && scan.expected_sd > 1.05 * target && scans.length <= 40 ? scan.name.slice(-30) : ""));
  return el("div", { class: "plots" }, plot({
    title: "Noise before and after",
    name: "the plot",
    x_label: "Scans, from the least noisy to the noisiest",
    y_label: "Noise SD",
    y_limit: target,
    // The first curve's labels go to the left, where the noisiest scans have room for them.
    series: [
      { name: target ? `After. The dashed line is the target of ${shown(target)}` : "After", x, y: scans.map(noiseAfter), labels },
      { name: "Before", x, y: scans.map((scan) => scan.noise_before), labels: x.map(() => "") },
    ],
  }));
}

function card(scan) {
  const figure = (value) => (value === null ? "not measured" : shown(value));
  const noise = scan.error ? "" : `Noise SD ${figure(scan.noise_before)} before, ${figure(noiseAfter(scan))} after (${shown(scan.method)})`;
  const about = [scan.description, scan.kernel && `kernel ${scan.kernel}`, scan.slice_mm && `slices ${scan.slice_mm} mm apart`];
  const remarks = [scan.error, scan.warnings, ...scan.unusual].filter(Boolean).map((text) => el("p", { class: "remark" }, text));
  return el("figure", { class: "card" },
    scan.picture ? el("img", { src: scan.picture, alt: `${scan.name}, before and after` }) : "",
    el("figcaption", {}, el("strong", { title: scan.input }, scan.name), el("p", { class: "note" }, about.filter(Boolean).join(", ")), el("p", {}, noise), remarks));
}

const tally = Object.entries(DATA.counts).filter(([, count]) => count).map(([status, count]) => `${count} ${status}`);
MAIN.append(
  el("p", {}, `Scans: ${tally.join(", ") || "none"}. Each picture shows a detail of the middle slice at full size, before and after filtering. Its residual is what was removed, and should show no bright or dark structures. Smooth grey bands along edges are places where little was removed.`),
  ...DATA.warnings.map(note),
  ...DATA.warning_kinds.map(({ kind, scans }) => note(`${scans} × ${kind}.`)),
  noisePlot(),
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
