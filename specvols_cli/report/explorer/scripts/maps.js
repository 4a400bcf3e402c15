// The job's data as arrays, and the map for any weights. packing.py wrote what this reads.

function decode(text, ArrayType = Float32Array) {
  const characters = atob(text);
  const bytes = new Uint8Array(characters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = characters.charCodeAt(i);
  return new ArrayType(bytes.buffer);
}

function decodeRounded(packed, size) {
  const bytes = decode(packed.bytes, Int8Array);
  const scales = decode(packed.scales);
  const block = bytes.length / scales.length;
  const values = new Float32Array(size);
  for (let index = 0; index < scales.length; index++) {
    const end = Math.min((index + 1) * block, size);
    for (let i = index * block; i < end; i++) values[i] = bytes[i] * scales[index];
  }
  return values;
}

const largest = (values) => values.reduce((most, value) => Math.max(most, value), -Infinity);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

// The values below which these shares of all values lie.
function quantiles(values, ...shares) {
  const sorted = Float64Array.from(values).sort();
  return shares.map((share) => sorted[Math.round(share * (sorted.length - 1))]);
}

// Maps are flat arrays in which x runs fastest, then y, then z.
class Maps {
  constructor(data) {
    const { planar, box, pixelSize, meanWeights, level, focus } = data;
    Object.assign(this, { planar, box, pixelSize, meanWeights, level, focus });
    const first = decode(data.first);
    this.volumes = [first, ...data.others.map((packed) => decodeRounded(packed, first.length))];
    this.mean = this.combine(meanWeights);
    this.highest = largest(this.mean);
    this.deviation = decodeRounded(data.variance, first.length).map(Math.sqrt);
    // Colours are at full strength from here: a surface lies at about half the density's peak, and changes half as much.
    this.strongChange = largest(this.deviation) / 2 || 1;
  }

  combine(weights) {
    const map = new Float32Array(this.volumes[0].length);
    this.volumes.forEach((volume, l) => {
      const weight = weights[l];
      for (let i = 0; i < map.length; i++) map[i] += weight * volume[i];
    });
    return map;
  }
}

// A place is a `point` of coordinates with the `weights` of its map.
const decodePlace = (place) => ({ ...place, point: decode(place.point), weights: decode(place.weights) });

class Places {
  constructor(data) {
    this.count = data.count;
    this.points = decode(data.points);
    this.weights = decode(data.weights);
  }

  place(index) {
    const row = (table) => {
      const width = table.length / this.count;
      return table.subarray(index * width, (index + 1) * width);
    };
    return { point: row(this.points), weights: row(this.weights) };
  }
}

// The landscape's places, from the lowest free energy up.
class Nodes extends Places {
  constructor(data) {
    super(data);
    this.energies = decode(data.energies);
    this.errors = decode(data.errors);
  }
}

// The particles that are drawn.
class Particles extends Places {
  constructor(data) {
    super(data);
    const { included, neighbourhood, axes } = data;
    Object.assign(this, { included, neighbourhood, axes });
    this.rows = decode(data.rows, Uint32Array);
    this.colourings = data.colourings.map((colouring) => ({ ...colouring, values: decode(colouring.values) }));
  }

  // Every particle's position on one axis.
  along(axis) {
    return Float64Array.from(this.rows, (_, index) => positionOn(axis, this.place(index)));
  }

  averageWeights(indices) {
    const total = new Float64Array(this.weights.length / this.count);
    for (const index of indices) this.place(index).weights.forEach((weight, l) => (total[l] += weight));
    return total.map((sum) => sum / indices.length);
  }
}

// Axes are numbered as in `named_axes`: the coordinates, then the eigenvectors from 1.
function positionOn(axis, place) {
  return axis < place.point.length ? place.point[axis] : place.weights[axis - place.point.length + 1];
}
