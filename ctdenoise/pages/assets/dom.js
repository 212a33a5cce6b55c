const DATA = JSON.parse(document.getElementById("data").textContent);
const MAIN = document.querySelector("main");

// Children that are strings become text nodes, so a name can never become markup.
function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else node.setAttribute(name, value);
  }
  node.append(...children.flat());
  return node;
}

function el(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

function shown(value) {
  if (value === null || value === undefined || Number.isNaN(value)) return "–";
  if (Array.isArray(value)) return value.map(shown).join(", ");
  if (typeof value !== "number" || Number.isInteger(value)) return String(value);
  return Math.abs(value) < 1e-4 ? value.toExponential(1) : String(Number(value.toPrecision(4)));
}

function table(columns, rows) {
  const cell = (value) => el("td", {}, shown(value));
  const head = el("tr", {}, columns.map((name) => el("th", {}, name)));
  return el("div", { class: "scroll" }, el("table", {}, head, rows.map((row) => el("tr", {}, row.map(cell)))));
}

function note(text) {
  return el("p", { class: "note" }, text);
}

function download(name, blob) {
  const address = URL.createObjectURL(blob);
  el("a", { href: address, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(address), 10000);
}

function clamp(value, low, high) {
  return Math.min(high, Math.max(low, value));
}
