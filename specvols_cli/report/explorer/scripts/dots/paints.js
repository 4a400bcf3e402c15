// How the dots are painted: each one's `colour`, the `legend`, and each disc's `nodeColour` if discs are shown.

const HIGHEST_ENERGY = 5; // in kT, where a place holds under 1% of what the fullest one does

// `show` takes the name of a view, for the legends that have buttons.
function dotPaint({ kind, name, values, labels }, show) {
  if (kind === "state" || kind === "condition") {
    const key = (text, index) => ({ text, colour: classColour(index), onclick: () => show({ kind, index }) });
    const hasMap = (_, index) => kind === "state" || values.includes(index); // a condition's is made from its dots
    return { colour: (index) => classColour(values[index]), legend: labels.map(key).filter(hasMap) };
  }
  if (kind === "direction") {
    // Opposite views give the same image, mirrored, so they share a colour.
    const colourOf = (direction) => Array.from(direction, (part) => 30 + 200 * Math.abs(part));
    const key = (axis, direction) => ({ text: `seen along ${axis}`, colour: colourOf(direction) });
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
