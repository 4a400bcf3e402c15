// How the molecule is coloured. A paint has a `legend`, and `colour(share, position)` for a point of a surface.
// Those of a map also have `share(voxel)`, a voxel's place on their ramp, and `rest`, the place that means nothing.

const PLAIN_PAINT = { share: () => 0, rest: 0, colour: () => PLAIN, legend: [] };

function rampPaint(ramp, share, rest, [low, high]) {
  return { share, rest, colour: (value) => onRamp(ramp, value), legend: rampLegend(low, ramp, high) };
}

function variancePaint(maps) {
  const share = (voxel) => maps.deviation[voxel] / maps.strongChange;
  return rampPaint(RAMPS.variance, share, 0, ["steady", "varies most"]);
}

function changePaint(maps, map) {
  const share = (voxel) => 0.5 + (0.5 * (map[voxel] - maps.mean[voxel])) / maps.strongChange;
  return rampPaint(RAMPS.change, share, 0.5, ["less density than the mean", "more"]);
}

// For a quantity in Å: the colour of a value, and the legend.
function angstromScale(name, ramp, [low, high]) {
  return {
    colourOf: (value) => onRamp(ramp, (value - low) / (high - low)),
    legend: rampLegend(`${name} ${low.toFixed(1)} Å`, ramp, `${high.toFixed(1)} Å`),
  };
}

const movementScale = (range) => angstromScale("moves by (r.m.s.)", RAMPS.movement, range);

function gridPaint(grid, { colourOf, legend }) {
  return { ...PLAIN_PAINT, colour: (_, position) => colourOf(grid.at(position)), legend };
}

const movementPaint = ({ grid, range }) => gridPaint(grid, movementScale(range));

function resolutionPaint({ grid, range }, name) {
  return gridPaint(grid, angstromScale(name, RAMPS.resolution, range));
}
