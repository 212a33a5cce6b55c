// Draws planes on canvases that share one slice, zoom and window.
const state = { layout: "side by side", projection: "single slice", thickness: 6.3, zoom: 1, tool: "window", marks: true, wipe: 0.5 };

function greyCanvas(values, [rows, columns], level, width, isInverted) {
  const canvas = el("canvas", { width: columns, height: rows });
  const picture = new ImageData(columns, rows);
  for (let i = 0; i < values.length; i++) {
    const share = (values[i] - level) / width + 0.5;
    picture.data[4 * i] = picture.data[4 * i + 1] = picture.data[4 * i + 2] = 255 * (isInverted ? 1 - share : share);
    picture.data[4 * i + 3] = 255;
  }
  canvas.getContext("2d").putImageData(picture, 0, 0);
  return canvas;
}

// Canvas pixels for each image pixel, and where the image's corner falls.
function placement(canvas) {
  const { size: [rows, columns], steps } = DATA.views[state.view];
  const perMm = state.zoom * Math.min(canvas.width / (columns * steps[2]), canvas.height / (rows * steps[1]));
  const sx = perMm * steps[2], sy = perMm * steps[1];
  return { sx, sy, left: canvas.width / 2 - state.centre[0] * sx, top: canvas.height / 2 - state.centre[1] * sy };
}

function imagePoint(canvas, event) {
  const { sx, sy, left, top } = placement(canvas), box = canvas.getBoundingClientRect();
  const scale = canvas.width / box.width;
  return [((event.clientX - box.left) * scale - left) / sx, ((event.clientY - box.top) * scale - top) / sy];
}

function drawMarks(pen, { sx, sy, left, top }, indices) {
  const view = DATA.views[state.view];
  const isHere = ([low, high]) => indices.some((index) => index >= low[0] && index <= high[0]);
  const box = ([low, high]) => [left + low[2] * sx, top + low[1] * sy, (high[2] - low[2] + 1) * sx, (high[1] - low[1] + 1) * sy];
  pen.strokeStyle = "#56b4e966";
  for (const region of view.spectra.filter(isHere)) pen.strokeRect(...box(region));
  pen.strokeStyle = pen.fillStyle = "#3ddc97";
  view.regions.forEach((region, k) => {
    if (!isHere(region)) return;
    const [x, y, width, height] = box(region);
    pen.strokeRect(x, y, width, height);
    pen.fillText(k + 1, x + width / 2, y - 8 * devicePixelRatio);
  });
  for (const [x, y, width, height] of view.inserts.map(box)) {
    pen.beginPath();
    pen.ellipse(x + width / 2, y + height / 2, width / 2, height / 2, 0, 0, 2 * Math.PI);
    pen.stroke();
  }
}

// With two pictures, the second covers what lies right of the wipe.
function paint(canvas, pictures, indices, mostHeight) {
  const { size: [rows, columns], steps, sides } = DATA.views[state.view];
  const aspect = clamp((rows * steps[1] * state.zoom) / (columns * steps[2]), 0.12, Math.max(1, (rows * steps[1]) / (columns * steps[2])));
  canvas.width = Math.round(canvas.clientWidth * devicePixelRatio);
  canvas.height = Math.round(Math.min(canvas.clientWidth * aspect, mostHeight) * devicePixelRatio);
  const pen = canvas.getContext("2d"), place = placement(canvas), { sx, sy, left, top } = place;
  pen.imageSmoothingQuality = "high";
  pen.lineWidth = devicePixelRatio;
  pictures.forEach((picture, k) => {
    pen.save();
    pen.beginPath();
    pen.rect(k * state.wipe * canvas.width, 0, canvas.width, canvas.height);
    pen.clip();
    pen.drawImage(picture, left, top, columns * sx, rows * sy);
    pen.restore();
  });
  Object.assign(pen, { font: `${13 * devicePixelRatio}px sans-serif`, textAlign: "center", textBaseline: "middle" });
  if (state.marks) drawMarks(pen, place, indices);
  pen.strokeStyle = pen.fillStyle = "#ffd166";
  if (pictures.length > 1) pen.fillRect(state.wipe * canvas.width - 1, 0, 2, canvas.height);
  if (state.tool === "profile") {
    const [x0, y0, x1, y1] = state.line.map((value) => value + 0.5);
    pen.beginPath();
    pen.moveTo(left + x0 * sx, top + y0 * sy);
    pen.lineTo(left + x1 * sx, top + y1 * sy);
    pen.stroke();
  }
  const edge = 11 * devicePixelRatio, { width, height } = canvas;
  const places = [[edge, height / 2], [width - edge, height / 2], [width / 2, edge], [width / 2, height - edge]];
  [...sides].forEach((side, k) => pen.fillText(side, ...places[k]));
}

function pixelAt(point) {
  const [rows, columns] = DATA.views[state.view].size;
  return [clamp(Math.floor(point[0]), 0, columns - 1), clamp(Math.floor(point[1]), 0, rows - 1)];
}

function makeInteractive(canvas, { redraw, stepSlice, hover, resetZoom }) {
  let drag = null;
  const shareAcross = (event) => (event.clientX - canvas.getBoundingClientRect().left) / canvas.clientWidth;
  const isOnWipe = (event) => state.layout === "wipe" && Math.abs(shareAcross(event) - state.wipe) * canvas.clientWidth < 14;
  canvas.addEventListener("dblclick", () => (resetZoom(), redraw()));
  canvas.addEventListener("pointerdown", (event) => {
    canvas.setPointerCapture(event.pointerId);
    const tool = event.shiftKey || event.button === 1 ? "pan" : isOnWipe(event) ? "wipe" : state.tool;
    drag = { tool, from: imagePoint(canvas, event), x: event.clientX, y: event.clientY, level: state.level, width: state.width };
  });
  canvas.addEventListener("pointerup", () => (drag = null));
  canvas.addEventListener("pointermove", (event) => {
    const point = imagePoint(canvas, event);
    canvas.style.cursor = drag?.tool === "wipe" || isOnWipe(event) ? "ew-resize" : "";
    if (!drag) return hover(pixelAt(point));
    if (drag.tool === "wipe") state.wipe = clamp(shareAcross(event), 0, 1);
    if (drag.tool === "pan") state.centre = state.centre.map((value, k) => value + drag.from[k] - point[k]);
    if (drag.tool === "profile") state.line = [...pixelAt(drag.from), ...pixelAt(point)];
    if (drag.tool === "window") {
      state.width = Number((drag.width * Math.exp((event.clientX - drag.x) / 250)).toPrecision(3));
      state.level = Number((drag.level + (drag.width * (event.clientY - drag.y)) / 300).toPrecision(3));
    }
    redraw();
  });
  canvas.addEventListener("wheel", (event) => {
    event.preventDefault();
    if (!event.ctrlKey) return stepSlice(-Math.sign(event.deltaY));
    const point = imagePoint(canvas, event), zoom = clamp(state.zoom * 1.2 ** -Math.sign(event.deltaY), 1, 16);
    state.centre = state.centre.map((value, k) => point[k] + ((value - point[k]) * state.zoom) / zoom);
    state.zoom = zoom;
    redraw();
  }, { passive: false });
}
