// Colours as [red, green, blue] from 0 to 255.

const INK = "#1d232a";
const FONT = "system-ui, sans-serif";
const PLAIN = [200, 206, 212];
const RAMPS = {
  variance: [PLAIN, PLAIN, [250, 200, 90], [235, 115, 30], [165, 25, 30]],
  change: [[190, 30, 45], PLAIN, [25, 100, 200]],
  movement: [PLAIN, [250, 200, 90], [235, 115, 30], [165, 25, 30]],
  resolution: [
    [25, 100, 200],
    [110, 190, 220],
    [240, 235, 190],
    [240, 150, 60],
    [190, 30, 45],
  ],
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
const mix = (from, to, share) => from.map((value, channel) => between(value, to[channel], share));
const fromHex = (code) => [1, 3, 5].map((start) => parseInt(code.slice(start, start + 2), 16));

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
