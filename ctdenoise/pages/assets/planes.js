// The stored planes as real values, and projections and profiles of them.
const STORED = Object.fromEntries(Object.keys(DATA.views).map((name) => [name, new Map()]));
DATA.planes.forEach(([view, index], k) => STORED[view].set(index, k));

function storedIndices(view) {
  return [...STORED[view].keys()].sort((a, b) => a - b);
}

async function unpack(text, { offset, step }) {
  const deflated = Uint8Array.from(atob(text), (char) => char.charCodeAt(0));
  const stream = new Blob([deflated]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const values = new Float32Array(bytes.length / 2);
  for (let i = 0, code = 0; i < values.length; i++) {
    code = (code + bytes[i] + 256 * bytes[values.length + i] - 128) & 0xffff;
    values[i] = code === 0xffff ? NaN : offset + step * code;
  }
  return values;
}

function planeOf(image, view, index) {
  const k = STORED[view].get(index);
  image.unpacked ??= [];
  return (image.unpacked[k] ??= unpack(image.planes[k], image));
}

// The planes of a slab, as far as the page holds them without a gap. It takes two to make a projection.
function slabIndices(view, centre, thickness) {
  const count = thickness ? Math.max(2, Math.round(thickness / DATA.views[view].steps[0])) : 1;
  const first = centre - Math.floor(count / 2), indices = [centre];
  for (let k = centre - 1; k >= first && STORED[view].has(k); k--) indices.unshift(k);
  for (let k = centre + 1; indices.length < count && STORED[view].has(k); k++) indices.push(k);
  return indices;
}

async function projected(image, view, indices, projection) {
  const [first, ...others] = await Promise.all(indices.map((index) => planeOf(image, view, index)));
  if (!others.length) return first;
  const join = { maximum: Math.max, minimum: Math.min, average: (a, b) => a + b }[projection];
  const result = Float64Array.from(first);
  for (const plane of others) for (let i = 0; i < result.length; i++) result[i] = join(result[i], plane[i]);
  return projection === "average" ? result.map((sum) => sum / indices.length) : result;
}

// Bilinear samples, one for each pixel along the line's longer side.
function profileOf(values, { size: [rows, columns], steps }, [x0, y0, x1, y1]) {
  const count = Math.max(1, Math.abs(x1 - x0), Math.abs(y1 - y0));
  const length = Math.hypot((x1 - x0) * steps[2], (y1 - y0) * steps[1]);
  const at = (row, column) => values[Math.min(row, rows - 1) * columns + Math.min(column, columns - 1)];
  const shares = Array.from({ length: count + 1 }, (_, k) => k / count);
  const y = shares.map((share) => {
    const across = x0 + share * (x1 - x0), down = y0 + share * (y1 - y0);
    const column = Math.floor(across), row = Math.floor(down), fx = across - column, fy = down - row;
    const line = (r) => at(r, column) * (1 - fx) + at(r, column + 1) * fx;
    return line(row) * (1 - fy) + line(row + 1) * fy;
  });
  return { x: shares.map((share) => share * length), y };
}
