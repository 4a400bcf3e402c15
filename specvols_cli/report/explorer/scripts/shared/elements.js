// Small helpers for the page's elements.

const byId = (id) => document.getElementById(id);

function create(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

// An element without text is hidden.
function setText(id, text) {
  Object.assign(byId(id), { textContent: text ?? "", hidden: !text });
}

// Give a menu these entries. It stays at `chosen` if that is among them.
function offer(id, names, chosen) {
  byId(id).replaceChildren(...names.map((name) => new Option(name, name)));
  choose(id, chosen);
}

function choose(id, name) {
  if ([...byId(id).options].some((option) => option.value === name)) byId(id).value = name;
}

// Give a canvas `ratio` pixels for each CSS pixel of a size, by default its own on the screen. Returns all three.
function fitCanvas(canvas, size = { width: canvas.clientWidth, height: canvas.clientHeight, ratio: devicePixelRatio }) {
  const width = Math.round(size.width * size.ratio);
  const height = Math.round(size.height * size.ratio);
  if (width && (canvas.width !== width || canvas.height !== height)) Object.assign(canvas, { width, height });
  return size;
}

function download(blob, name) {
  create("a", { href: URL.createObjectURL(blob), download: name }).click();
}
