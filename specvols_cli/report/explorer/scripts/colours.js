// Colours as [red, green, blue] from 0 to 255, and the legends that explain them.

const PLAIN = [200, 206, 212];
const RAMPS = {
  variance: [PLAIN, PLAIN, [250, 200, 90], [235, 115, 30], [165, 25, 30]],
  change: [[190, 30, 45], PLAIN, [25, 100, 200]],
  crowding: [
    [170, 200, 228],
    [70, 135, 195],
    [10, 40, 100],
  ],
  energy: [
    [10, 40, 100],
    [40, 120, 150],
    [120, 195, 130],
    [240, 235, 190],
  ],
  scale: [
    [60, 20, 110],
    [40, 120, 150],
    [70, 185, 110],
    [235, 205, 40],
  ],
};
const HIGHEST_ENERGY = 5; // in kT, where a place holds under 1% of what the fullest one does
const CLASS_COLOURS = [
  [0, 114, 178],
  [230, 159, 0],
  [0, 158, 115],
  [204, 121, 167],
  [86, 180, 233],
  [140, 86, 50],
  [120, 80, 190],
  [150, 160, 30],
];

const css = (colour) => `rgb(${colour.map(Math.round).join(",")})`;
const mix = (from, to, share) => from.map((value, channel) => value + share * (to[channel] - value));

function onRamp(ramp, share) {
  const position = clamp(share || 0, 0, 1) * (ramp.length - 1);
  const stop = Math.min(Math.floor(position), ramp.length - 2);
  return mix(ramp[stop], ramp[stop + 1], position - stop);
}

// Once the list is used up it comes again, lighter and then darker.
function classColour(index) {
  const colour = CLASS_COLOURS[index % CLASS_COLOURS.length];
  const round = Math.floor(index / CLASS_COLOURS.length) % 3;
  return [colour, mix(colour, [255, 255, 255], 0.5), mix(colour, [0, 0, 0], 0.45)][round];
}

function create(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

function swatch(colour) {
  const element = create("span", { className: "swatch" });
  element.style.background = css(colour);
  return element;
}

function rampLegend(low, ramp, high) {
  const bar = create("span", { className: "ramp" });
  bar.style.background = `linear-gradient(to right, ${ramp.map(css).join(",")})`;
  return [create("span", {}, low), bar, create("span", {}, high)];
}

// How a map is painted: `share(voxel)` is the voxel's place on the ramp, and `rest` the place that means nothing.
function mapPaint(mode, maps, map) {
  if (mode === "variance") {
    const share = (voxel) => maps.deviation[voxel] / maps.strongChange;
    return { ramp: RAMPS.variance, share, rest: 0, legend: ["steady", "varies most"] };
  }
  if (mode === "change") {
    const share = (voxel) => 0.5 + (0.5 * (map[voxel] - maps.mean[voxel])) / maps.strongChange;
    return { ramp: RAMPS.change, share, rest: 0.5, legend: ["less density than the mean", "more"] };
  }
  return { ramp: [PLAIN, PLAIN], share: () => 0, rest: 0, legend: null };
}

// How the dots are painted: each one's colour, the legend's elements, and the nodes' colours if they are shown.
function dotPaint({ kind, name, values }) {
  if (kind === "classes") return { colour: (index) => classColour(values[index]), legend: [] };
  if (kind === "direction") {
    // Opposite views give the same image, mirrored, so they share a colour.
    const colourOf = (direction) => Array.from(direction, (part) => 30 + 200 * Math.abs(part));
    const key = (axis, direction) => create("span", {}, swatch(colourOf(direction)), `seen along ${axis}`);
    const legend = [key("x", [1, 0, 0]), key("y", [0, 1, 0]), key("z", [0, 0, 1])];
    return { colour: (index) => colourOf(values.subarray(3 * index, 3 * index + 3)), legend };
  }
  if (kind === "landscape") {
    const legend = rampLegend("free energy 0 kT (common)", RAMPS.energy, `${HIGHEST_ENERGY} kT (rare)`);
    return { colour: () => PLAIN, nodeColour: (index) => onRamp(RAMPS.energy, values[index] / HIGHEST_ENERGY), legend };
  }
  if (kind === "crowding") {
    const most = quantiles(values, 0.99)[0];
    const colour = (index) => onRamp(RAMPS.crowding, values[index] / most);
    return { colour, legend: rampLegend("few particles", RAMPS.crowding, "many") };
  }
  const [low, high] = kind === "order" ? quantiles(values, 0, 1) : quantiles(values, 0.01, 0.99);
  const label = (value) => (kind === "order" ? String(value) : value.toFixed(2));
  const colour = (index) => onRamp(RAMPS.scale, (values[index] - low) / (high - low));
  return { colour, legend: rampLegend(`${name} ${label(low)}`, RAMPS.scale, label(high)) };
}
