// Line and point plots as SVG, black on white so that a saved one suits a paper.
const COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555"];

function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

function axis(values, from, to, isLog) {
  const turn = isLog ? Math.log10 : (value) => value;
  const known = values.filter((value) => value !== null).map(turn).filter(Number.isFinite);
  let low = known.length ? Math.min(...known) : 0;
  let high = known.length ? Math.max(...known) : 1;
  if (high === low) [low, high] = [low - 1, high + 1];
  const decade = 10 ** Math.floor(Math.log10((high - low) / 6));
  const step = isLog ? 1 : decade * [1, 2, 5, 10].find((factor) => (high - low) / (decade * factor) <= 7);
  const first = Math.floor(low / step + 1e-9), last = Math.ceil(high / step - 1e-9);
  const ticks = Array.from({ length: last - first + 1 }, (_, k) => (first + k) * step);
  return {
    place: (value) => from + ((to - from) * (turn(value) / step - first)) / (last - first),
    ticks: isLog ? ticks.map((tick) => 10 ** tick) : ticks,
  };
}

const shortened = (name) => (name.length > 24 ? `…${name.slice(-23)}` : name);

// `x_names` stand for x = 1, 2 and so on. For each of its points, a series may have `labels`, which are printed,
// `names`, which show under the pointer, and `intervals`. With `is_scatter` it has no line, and `onpick` takes clicks.
function drawPlot({ title, x_label, y_label, log_x, x_names, y_limit, series }) {
  const lines = series.filter((each) => each.x.length > 1 || each.intervals || each.names);
  const [width, left, right, top, bottom] = [560, 62, 540, 34, 290];
  const below = bottom + (x_names ? 5.5 * Math.max(...x_names.map((name) => shortened(name).length)) : 0);
  const height = below + 46 + 17 * lines.length;
  const x = x_names
    ? { place: (value) => left + ((right - left) * (value - 0.5)) / x_names.length, ticks: x_names.map((_, k) => k + 1) }
    : axis(series.flatMap((each) => each.x), left, right, log_x);
  const y = axis([y_limit ?? null, ...series.flatMap((each) => [...each.y, ...(each.intervals?.flat() ?? [])])], bottom, top, false);
  const text = (at, words, more = {}) => svg("text", { x: at[0], y: at[1], "text-anchor": "middle", ...more }, words);
  const rule = (x1, y1, x2, y2, more) => svg("line", { x1, y1, x2, y2, stroke: "#e3e3e3", ...more });
  const tickText = (t) => x_names
    ? text([0, 0], shortened(x_names[t - 1]), { transform: `translate(${x.place(t) + 4} ${bottom + 9}) rotate(-65)`, "text-anchor": "end", "font-size": 10 })
    : text([x.place(t), bottom + 16], shown(t));
  const picture = svg(
    "svg",
    { viewBox: `0 0 ${width} ${height}`, width, height, "font-family": "sans-serif", "font-size": 12, role: "img" },
    svg("rect", { width, height, fill: "white" }),
    text([width / 2, 20], title, { "font-weight": "bold", "font-size": 13 }),
    text([(left + right) / 2, below + 34], x_label),
    text([0, 0], y_label, { transform: `translate(14 ${(top + bottom) / 2}) rotate(-90)` }),
    x.ticks.flatMap((t) => [rule(x.place(t), top, x.place(t), bottom), tickText(t)]),
    y.ticks.flatMap((t) => [rule(left, y.place(t), right, y.place(t)), text([left - 6, y.place(t) + 4], shown(t), { "text-anchor": "end" })]),
  );
  if (y_limit) picture.append(rule(left, y.place(y_limit), right, y.place(y_limit), { stroke: "#555555", "stroke-dasharray": "4 4" }));
  const labelled = [];
  // Neighbouring curves take opposite sides, and a label moves outwards until it is clear of the others.
  function labelPoint(cx, cy, words, colour, side) {
    const half = 3 * words.length + 1, middle = cx - side * half;
    let row = cy + 3 + 8 * side;
    while (labelled.some(([a, b, reach]) => Math.abs(a - middle) < half + reach && Math.abs(b - row) < 10)) row += 2 * side;
    labelled.push([middle, row, half]);
    picture.append(text([middle, row], words, { "font-size": 10, fill: colour }));
  }
  function markPoint(each, i, colour, shift) {
    const cx = x.place(each.x[i]) + shift, cy = y.place(each.y[i]);
    const dot = svg("circle", { cx, cy, r: each.x.length > 100 ? 2 : 3, fill: colour });
    if (each.names) fill(dot, { stroke: "transparent", "stroke-width": 5 }, [svg("title", {}, `${each.names[i]}: ${shown(each.y[i])}`)]);
    if (each.onpick) fill(dot, { cursor: "pointer", onclick: () => each.onpick(i) }, []);
    if (each.intervals?.[i].every(Number.isFinite)) {
      const [low, high] = each.intervals[i].map(y.place);
      picture.append(svg("path", { d: `M${cx - 3} ${low}h6m-3 0V${high}m-3 0h6`, fill: "none", stroke: colour }));
    }
    picture.append(dot);
  }
  series.forEach((each, k) => {
    // Intervals at the same x stand side by side.
    const shift = each.intervals ? 4 * (k - (series.length - 1) / 2) : 0;
    const colour = COLOURS[k % COLOURS.length];
    const points = each.x.map((value, i) => [value, each.y[i]]).filter((pair) => pair.every(Number.isFinite))
      .map(([a, b]) => [x.place(a) + shift, y.place(b)]);
    if (lines.includes(each)) {
      const style = { stroke: colour, "stroke-width": 1.6, "stroke-dasharray": k < COLOURS.length ? "" : "5 3" };
      const row = below + 50 + 17 * lines.indexOf(each);
      picture.append(
        each.is_scatter ? "" : svg("polyline", { points: points.join(" "), fill: "none", ...style }),
        each.is_scatter ? svg("circle", { cx: left + 11, cy: row - 4, r: 3, fill: colour }) : rule(left, row - 4, left + 22, row - 4, style),
        text([left + 28, row], each.name, { "text-anchor": "start" }),
      );
      each.x.forEach((value, i) => {
        if (![value, each.y[i]].every(Number.isFinite)) return;
        if (each.labels?.[i]) labelPoint(x.place(value), y.place(each.y[i]), each.labels[i], colour, k % 2 ? -1 : 1);
        if (each.labels || each.names || each.intervals) markPoint(each, i, colour, shift);
      });
    } else if (points.length) {
      const [[cx, cy]] = points, side = cx > 0.7 * right ? -1 : 1;
      let row = cy + 3;
      const half = 2.6 * each.name.length, middle = cx + side * (6 + half);
      while (labelled.some(([a, b, reach]) => Math.abs(a - middle) < half + reach && Math.abs(b - row) < 10)) row += 2;
      labelled.push([middle, row, half]);
      picture.append(
        rule(cx, cy, cx + 5 * side, row - 3, { stroke: colour, "stroke-width": 0.5 }),
        svg("circle", { cx, cy, r: 3.5, fill: colour }),
        text([cx + 6 * side, row], each.name, { "text-anchor": side > 0 ? "start" : "end", "font-size": 10, fill: colour }),
      );
    }
  });
  return picture;
}

function plot(description) {
  const picture = drawPlot(description);
  const name = description.title.toLowerCase().replace(/[^a-z0-9]+/g, "-");
  const asSvg = () => new Blob([new XMLSerializer().serializeToString(picture)], { type: "image/svg+xml" });
  async function savePng() {
    const image = el("img", { src: URL.createObjectURL(asSvg()) });
    await image.decode();
    const canvas = el("canvas", { width: 4 * image.width, height: 4 * image.height });
    canvas.getContext("2d").drawImage(image, 0, 0, canvas.width, canvas.height);
    canvas.toBlob((blob) => download(`${name}.png`, blob));
  }
  const saveSvg = () => download(`${name}.svg`, asSvg());
  const buttons = Object.entries({ PNG: savePng, SVG: saveSvg })
    .map(([kind, onclick]) => el("button", { onclick }, `Save ${description.name ?? `“${description.title}”`} as ${kind}`));
  return el("figure", {}, picture, el("div", { class: "bar" }, buttons));
}
