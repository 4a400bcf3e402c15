// Legends and scale bars, for the page and for saved pictures.
// A legend is a list of entries. One has a `text`, a `ramp`, or a `colour` with a `text` and perhaps an `onclick`.

const SCALE_BAR_SHARE = 0.25; // the most that it takes of a picture's width
const LEGEND_SIZES = { line: 20, gap: 8, swatch: 12, ramp: 110 }; // in CSS pixels

const rampLegend = (low, ramp, high) => [{ text: low }, { ramp }, { text: high }];

function legendElement({ text, ramp, colour, onclick }) {
  if (!ramp && !colour) return create("span", {}, text);
  const patch = create("span", { className: ramp ? "ramp" : "swatch" });
  patch.style.background = ramp ? `linear-gradient(to right, ${ramp.map(css).join(",")})` : css(colour);
  return ramp ? patch : create(onclick ? "button" : "span", { onclick }, patch, text);
}

// Its buttons stay as they are while it does, so that they keep the keyboard's focus.
function showLegend(id, legend) {
  const content = JSON.stringify(legend);
  if (byId(id).dataset.content === content) return;
  byId(id).dataset.content = content;
  byId(id).replaceChildren(...legend.map(legendElement));
}

// The entries, each with its `x` and `y` in lines of this width, and the lines' `height`.
function laidOut(legend, width) {
  const { line, gap, swatch, ramp } = LEGEND_SIZES;
  const pen = Object.assign(create("canvas").getContext("2d"), { font: `13px ${FONT}` });
  let x = gap;
  let y = line / 2;
  const entries = legend.map((entry) => {
    const wide = entry.ramp ? ramp : pen.measureText(entry.text).width + (entry.colour ? 2 * swatch : 0);
    if (x > gap && x + wide > width) {
      x = gap;
      y += line;
    }
    const placed = { ...entry, x, y };
    x += wide + gap;
    return placed;
  });
  return { entries, font: pen.font, height: legend.length ? y + line : 0 };
}

function drawLegend(pen, { entries, font }) {
  const { swatch, ramp: rampWidth } = LEGEND_SIZES;
  Object.assign(pen, { font, textAlign: "left", textBaseline: "middle" });
  for (const { text, ramp, colour, x, y } of entries) {
    if (ramp) {
      const gradient = pen.createLinearGradient(x, 0, x + rampWidth, 0);
      ramp.forEach((stop, index) => gradient.addColorStop(index / (ramp.length - 1), css(stop)));
      Object.assign(pen, { fillStyle: gradient }).fillRect(x, y - swatch / 2, rampWidth, swatch);
    }
    if (colour) Object.assign(pen, { fillStyle: css(colour) }).fillRect(x, y - swatch / 2, swatch, swatch);
    if (text) Object.assign(pen, { fillStyle: INK }).fillText(text, colour ? x + 1.4 * swatch : x, y);
  }
}

// A round length for a picture of this width: its `text`, and its `pixels`.
function scaleBar(width, pixelsPerAngstrom) {
  const angstroms = roundBelow((SCALE_BAR_SHARE * width) / pixelsPerAngstrom);
  return { text: `${Number(angstroms.toPrecision(1))} Å`, pixels: angstroms * pixelsPerAngstrom };
}

function showScaleBar(element, { text, pixels }) {
  element.textContent = text;
  element.style.width = `${pixels}px`;
}

// In the lower left corner of a picture of this height.
function drawScaleBar(pen, { text, pixels }, height, style) {
  const INSET = 10;
  const THICKNESS = 3;
  Object.assign(pen, { font: `13px ${FONT}`, textAlign: "center", textBaseline: "bottom", fillStyle: style });
  pen.fillRect(INSET, height - INSET, pixels, THICKNESS);
  pen.fillText(text, INSET + pixels / 2, height - INSET - THICKNESS);
}
