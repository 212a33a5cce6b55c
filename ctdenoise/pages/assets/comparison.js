const { report, images } = DATA;
const byRole = (role) => images.find((image) => image.role === role);
const label = (image) => image.name + { image: "", noisy: " (unfiltered)", reference: " (reference)" }[image.role];
const bases = { "removed by the filter": byRole("noisy"), "error against the reference": byRole("reference") };
if (!Object.values(bases).some(Boolean) && images.length > 1) bases["difference from the first"] = images[0];
const layouts = ["side by side", ...(images.length > 1 ? ["wipe"] : []), ...Object.keys(bases).filter((name) => bases[name])];

const panels = el("div", { class: "panels" }), status = el("p", { id: "status" }), profile = el("div", { id: "profile" });
const nearPlots = el("div", { class: "plots" }), plots = el("div", { class: "plots" });
const controls = {};
let current = [], frame = 0, statusText = "";

function control(name, text, node, change = (value) => (state[name] = value)) {
  controls[name] = node;
  node.id = name;
  node.addEventListener("input", () => {
    const value = node.type === "checkbox" ? node.checked : node.tagName === "INPUT" ? node.valueAsNumber : node.value;
    if (Number.isNaN(value)) return;
    change(value);
    redraw();
  });
  return el("label", {}, text, node);
}

const choice = (names, values = names) => el("select", {}, names.map((name, k) => el("option", { value: values[k] }, name)));
const number = (more) => el("input", { type: "number", step: "any", ...more });
const slider = (more) => el("input", { type: "range", ...more });
const button = (text, act) => el("button", { onclick: () => (act(), redraw()) }, text);

// Where the reader was in each view.
const visited = {};

function setView(name) {
  const [rows, columns] = DATA.views[name].size, middle = Math.floor(rows / 2);
  const first = DATA.planes.find(([view]) => view === name)[1], { view, centre, slice, line } = state;
  visited[view] = { centre, slice, line };
  visited[name] ??= {
    centre: [columns / 2, rows / 2],
    slice: storedIndices(name).indexOf(first),
    line: [Math.floor(columns / 4), middle, Math.floor((3 * columns) / 4), middle],
  };
  Object.assign(state, visited[name], { view: name });
}

function resetZoom() {
  const middleOf = ({ size: [rows, columns] }) => [columns / 2, rows / 2];
  for (const [name, view] of Object.entries(DATA.views)) if (visited[name]) visited[name].centre = middleOf(view);
  Object.assign(state, { zoom: 1, centre: middleOf(DATA.views[state.view]) });
}

function useSetting({ view, projection, thickness, window: [level, width] }) {
  if (view !== state.view && DATA.views[view]) setView(view);
  // A slice that is as thick as the slab is its average already.
  const isOne = projection === "average" && thickness < 1.5 * DATA.views[state.view].steps[0];
  Object.assign(state, { projection: isOne ? "single slice" : projection, thickness, level, width });
}

function stepSlice(by) {
  state.slice = clamp(state.slice + by, 0, STORED[state.view].size - 1);
  redraw();
}

function hover([x, y]) {
  const values = current.map((plane) => shown(plane[y * DATA.views[state.view].size[1] + x]));
  status.textContent = `${statusText} At (${x}, ${y}): ${values.join(" | ")} ${DATA.unit}`;
}

function ranges(indices) {
  const starts = indices.filter((index) => !indices.includes(index - 1)), ends = indices.filter((index) => !indices.includes(index + 1));
  return starts.map((start, k) => (start === ends[k] ? start + 1 : `${start + 1}–${ends[k] + 1}`)).join(", ");
}

// The columns of the metrics are the images but the reference, in the same order.
function mainFigures(k) {
  const rows = DATA.metrics.filter(({ key, values }) => DATA.main.includes(key) && Number.isFinite(values[k]));
  return rows.map(({ key, values }) => `${key} ${shown(values[k])}`).join(" · ");
}

function panelContents() {
  const { size } = DATA.views[state.view], base = bases[state.layout];
  const grey = (k) => greyCanvas(current[k], size, state.level, state.width, DATA.inverted);
  if (state.layout === "wipe") return [[`${label(images[state.left])}  |  ${label(images[state.right])}`, [grey(state.left), grey(state.right)]]];
  if (!base) return images.map((image, k) => [label(image), [grey(k)], mainFigures(k)]);
  const own = current[images.indexOf(base)], isError = base.role === "reference";
  return images.filter((image) => image !== base).map((image) => {
    const gap = current[images.indexOf(image)].map((value, i) => (isError ? value - own[i] : own[i] - value));
    const [a, b] = isError ? [image, base] : [base, image];
    return [`${a.name} − ${b.name}, width ${shown(state.width / 2)}`, [greyCanvas(gap, size, 0, state.width / 2)]];
  });
}

function drawProfile() {
  const curves = current.map((plane) => profileOf(plane, DATA.views[state.view], state.line));
  const truth = curves[images.indexOf(byRole("reference"))];
  const rms = ({ y }) => Math.sqrt(y.reduce((sum, value, i) => sum + (value - truth.y[i]) ** 2, 0) / y.length);
  const series = curves.map((curve, k) => ({ ...curve, name: label(images[k]) + (truth && curve !== truth ? `, RMS ${shown(rms(curve))}` : "") }));
  const [x0, y0, x1, y1] = state.line;
  profile.replaceChildren(plot({ name: "profile", title: `Profile from (${x0}, ${y0}) to (${x1}, ${y1})`, x_label: "mm", y_label: DATA.unit, series }));
}

async function redraw() {
  const mine = ++frame, view = DATA.views[state.view], stored = storedIndices(state.view);
  MAIN.setAttribute("aria-busy", true);
  controls.slice.max = stored.length - 1;
  for (const [name, node] of Object.entries(controls)) {
    if (node.type === "checkbox") node.checked = state[name];
    else if (node !== document.activeElement || node.type !== "number") node.value = state[name];
  }
  for (const name of ["left", "right", "wipe"]) controls[name].parentNode.hidden = state.layout !== "wipe";
  const isSlab = state.projection !== "single slice";
  controls.thickness.disabled = !isSlab;
  const indices = slabIndices(state.view, stored[state.slice], isSlab ? state.thickness : 0);
  const planes = await Promise.all(images.map((image) => projected(image, state.view, indices, state.projection)));
  if (mine !== frame) return;
  current = planes;
  const contents = panelContents();
  while (panels.children.length > contents.length) panels.lastChild.remove();
  while (panels.children.length < contents.length) {
    const canvas = el("canvas");
    makeInteractive(canvas, { redraw, stepSlice, hover, resetZoom });
    panels.append(el("figure", {}, el("figcaption"), canvas));
  }
  panels.style.gridTemplateColumns = `repeat(${contents.length > 4 ? 3 : contents.length}, minmax(0, 900px))`;
  contents.forEach(([caption, , figures = ""], k) => panels.children[k].firstChild.replaceChildren(caption, el("span", {}, figures)));
  // The controls, the first row of pictures and the status line share one screen.
  const top = panels.querySelector("canvas").getBoundingClientRect().top + scrollY;
  contents.forEach(([, pictures], k) => paint(panels.children[k].lastChild, pictures, indices, Math.max(300, innerHeight - top - 36)));
  const slab = isSlab ? `, ${state.projection} over ${shown(indices.length * view.steps[0])} mm` : "";
  status.textContent = statusText = `Slice ${ranges(indices)} of ${view.count}${slab}.`;
  drawProfile();
  // While the line is being drawn, its plot stays near the pictures.
  (state.tool === "profile" ? nearPlots : plots).prepend(profile);
  MAIN.setAttribute("aria-busy", false);
}

function showRegion(k) {
  const name = Object.keys(DATA.views)[0], index = DATA.views[name].regions[k][0][0];
  setView(name);
  const distances = storedIndices(name).map((each) => Math.abs(each - index));
  Object.assign(state, { marks: true, slice: distances.indexOf(Math.min(...distances)) });
}

function toolbar() {
  const places = images.map((_, k) => k), group = (text, nodes) => (nodes.length ? el("span", { class: "group" }, text, nodes) : "");
  const regions = Object.values(DATA.views)[0].regions.map((_, k) => button(String(k + 1), () => showRegion(k)));
  return [
    el("div", { class: "bar" },
      control("layout", "Show", choice(layouts)),
      control("view", "View", choice(Object.keys(DATA.views)), setView),
      control("slice", "Slice", slider({ min: 0, step: 1 })),
      control("zoom", "Zoom", slider({ min: 1, max: 16, step: 0.1 })),
      button("Reset zoom", resetZoom),
      control("projection", "Slab", choice(["single slice", "maximum", "minimum", "average"])),
      control("thickness", "mm", number({ min: 0 })),
      group("Mendrik's", Object.entries(DATA.settings).map(([name, setting]) => button(`${name} slab`, () => useSetting(setting))))),
    el("div", { class: "bar" },
      group("Window", Object.entries(DATA.windows).map(([name, [level, width]]) => button(name, () => Object.assign(state, { level, width })))),
      control("level", "Level", number()),
      control("width", "Width", number({ min: 0 }), (value) => value > 0 && (state.width = value)),
      control("tool", "Drag sets", choice(["window", "pan", "profile"])),
      control("marks", "Regions", el("input", { type: "checkbox" })),
      group("Go to", regions)),
    el("div", { class: "bar" },
      control("left", "Left", choice(images.map(label), places)),
      control("right", "Right", choice(images.map(label), places)),
      control("wipe", "Wipe", slider({ min: 0, max: 1, step: 0.002 }))),
    panels,
  ];
}

function curves() {
  const measured = (key) => images.filter((image) => image[key]);
  const histograms = images.map((image) => ({ name: label(image), x: DATA.bins, y: image.histogram }));
  const spectra = measured("nps").map((image) => ({ name: label(image), x: image.nps.frequency, y: image.nps.power }));
  const transfers = report.parameters.inserts.map((insert, k) => ({
    name: `TTF ${k + 1}`,
    title: `Task transfer function at a contrast of ${shown(Math.round(insert.contrast * 100) / 100)}`, x_label: "1/mm", y_label: "TTF",
    series: measured("ttf").map((image) => ({ name: label(image), x: image.ttf[k].frequency, y: image.ttf[k].ttf })),
  }));
  return [
    { name: "histogram", title: "Histogram", x_label: DATA.unit, y_label: "% of voxels", series: histograms },
    { name: "spectrum", title: "Noise power spectrum", x_label: "1/mm", y_label: `${DATA.unit}² mm²`, series: spectra },
    ...transfers,
  ].filter((each) => each.series.length).map(plot);
}

function metrics() {
  const names = images.filter((image) => image.role !== "reference").map(label);
  const heading = (text) => el("tr", {}, el("th", { colspan: names.length + 3, class: "heading" }, text));
  const rows = DATA.metrics.flatMap(({ group, key, unit, values, best, meaning }, k) => [
    ...(group === DATA.metrics[k - 1]?.group ? [] : [heading(group)]),
    el("tr", {}, el("td", {}, key), el("td", {}, unit),
      values.map((value, place) => el("td", {}, best.includes(place) ? el("strong", {}, shown(value)) : shown(value))),
      el("td", { class: "meaning" }, meaning)),
  ]);
  const head = el("tr", {}, ["metric", "unit", ...names, "meaning"].map((name) => el("th", {}, name)));
  return el("div", { class: "scroll" }, el("table", { id: "metrics" }, head, rows));
}

const held = Object.entries(DATA.views).map(([name, view]) => `${name} slices ${ranges(storedIndices(name))} of ${view.count}`);
const remarks = report.warnings.length === 1 ? "There is a warning" : `There are ${report.warnings.length} warnings`;
MAIN.append(
  el("p", { class: "verdict" }, DATA.verdict, report.warnings.length ? el("span", { class: "remark" }, ` ${remarks} below the pictures.`) : ""),
  ...toolbar(),
  status,
  nearPlots,
  note("Wheel or arrow keys: slice. Ctrl and wheel: zoom. Shift and drag: pan. Double click: reset both. Green: uniform regions and inserts. Blue: regions of the noise spectrum."),
  ...report.warnings.map((text) => el("p", { class: "note remark" }, text)),
  el("h2", {}, "Metrics"),
  metrics(),
  note(DATA.metrics.some((row) => row.best.length) ? "The best value of a row is in bold, unless the smoothest or the unfiltered image would always win it." : ""),
  note(`This page holds ${held.join("; ")}. The metrics are of the whole volumes.`),
  fill(plots, {}, curves()),
);
addEventListener("resize", redraw);
addEventListener("keydown", (event) => {
  const by = { ArrowUp: 1, ArrowDown: -1 }[event.key];
  if (!by || event.target.matches("input, select")) return;
  event.preventDefault();
  stepSlice(by);
});
[state.level, state.width] = Object.values(DATA.windows)[0];
Object.assign(state, { left: 0, right: Math.min(1, images.length - 1) });
setView(Object.keys(DATA.views)[0]);
redraw();
