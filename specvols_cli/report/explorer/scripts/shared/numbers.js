// Numbers, and vectors as arrays of three.

const largest = (values) => values.reduce((most, value) => Math.max(most, value), -Infinity);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const between = (from, to, share) => from + share * (to - from);
const pixelsApart = ([x0, y0], [x1, y1]) => Math.hypot(x1 - x0, y1 - y0);

// The values below which these shares of all values lie.
function quantiles(values, ...shares) {
  const sorted = Float64Array.from(values).sort();
  return shares.map((share) => sorted[Math.round(share * (sorted.length - 1))]);
}

// The largest of 1, 2, 5, 10, 20 ... that is at most `limit`.
function roundBelow(limit) {
  const power = 10 ** Math.floor(Math.log10(limit));
  return power * [5, 2, 1].find((step) => step === 1 || step * power <= limit);
}

const plus = (a, b, times = 1) => [a[0] + times * b[0], a[1] + times * b[1], a[2] + times * b[2]];
const minus = (a, b) => plus(a, b, -1);
const scaled = (a, factor) => [factor * a[0], factor * a[1], factor * a[2]];
const dotProduct = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const crossProduct = (a, b) => [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]];
const lengthOf = (a) => Math.sqrt(dotProduct(a, a));
const unit = (a) => scaled(a, 1 / (lengthOf(a) || 1));

// The vectors that a flat array holds one after another.
function vectorsOf(flat) {
  return Array.from({ length: flat.length / 3 }, (_, i) => [flat[3 * i], flat[3 * i + 1], flat[3 * i + 2]]);
}
