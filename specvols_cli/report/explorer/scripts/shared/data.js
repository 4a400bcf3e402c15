// The job's data as arrays, and the map for any weights. packing.py wrote what this reads.

function decode(text, ArrayType = Float32Array) {
  const characters = atob(text);
  const bytes = new Uint8Array(characters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = characters.charCodeAt(i);
  return new ArrayType(bytes.buffer);
}

function decodeRounded(packed) {
  const { size } = packed;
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

function weightedSum(arrays, weights) {
  const sum = new Float32Array(arrays[0].length);
  arrays.forEach((array, index) => {
    const weight = weights[index];
    for (let i = 0; i < sum.length; i++) sum[i] += weight * array[i];
  });
  return sum;
}

// Values at the points of a coarse grid that spans the box, with x running fastest. Positions are in Å.
class Grid {
  constructor(values, side, spacing) {
    Object.assign(this, { values, side, spacing, channels: values.length / side ** 3 });
  }

  // Interpolated between the eight points around a position.
  at(position, channel = 0) {
    const { values, side, spacing, channels } = this;
    const x = clamp(position[0] / spacing, 0, side - 1);
    const y = clamp(position[1] / spacing, 0, side - 1);
    const z = clamp(position[2] / spacing, 0, side - 1);
    const i = Math.min(Math.floor(x), side - 2);
    const j = Math.min(Math.floor(y), side - 2);
    const k = Math.min(Math.floor(z), side - 2);
    const value = (point) => values[channels * point + channel];
    const alongX = (point) => between(value(point), value(point + 1), x - i);
    const alongY = (point) => between(alongX(point), alongX(point + side), y - j);
    const first = i + side * (j + side * k);
    return between(alongY(first), alongY(first + side * side), z - k);
  }

  vectorAt(position) {
    return [this.at(position, 0), this.at(position, 1), this.at(position, 2)];
  }
}

// A quantity in Å to colour by: its `grid`, and the `range` that it has over the molecule.
function decodeQuantity(data) {
  return data && { grid: new Grid(decodeRounded(data.values), data.side, data.spacing), range: data.range };
}

// Maps are flat arrays in which x runs fastest, then y, then z.
class Maps {
  constructor(data) {
    const { planar, box, pixelSize, meanWeights, level, focus } = data;
    Object.assign(this, { planar, box, pixelSize, meanWeights, level, focus });
    const first = decode(data.first);
    this.volumes = [first, ...data.others.map(decodeRounded)];
    this.mean = this.combine(meanWeights);
    this.ofLandscape = data.landscape && [this.mean, ...data.landscape.map(decodeRounded)];
    this.highest = largest(this.mean);
    this.localResolution = decodeQuantity(data.localResolution);
    this.deviation = decodeRounded(data.variance).map(Math.sqrt);
    // Colours are at full strength from here: a surface lies at about half the density's peak, and changes half as much.
    this.strongChange = largest(this.deviation) / 2 || 1;
  }

  // That of a view. A place of the landscape has a map of its own.
  of({ weights, place }) {
    return place?.amounts ? weightedSum(this.ofLandscape, [1, ...place.amounts]) : this.combine(weights);
  }

  combine(weights) {
    return weightedSum(this.volumes, weights);
  }
}

// A place is a `point` of coordinates with the `weights` of its map, and perhaps `amounts` of the landscape's volumes.
function decodePlace(place) {
  const { point, weights, amounts } = place;
  return { ...place, point: decode(point), weights: decode(weights), amounts: amounts && decode(amounts) };
}

class Places {
  constructor(data) {
    this.count = data.count;
    this.points = decode(data.points);
    this.weights = decode(data.weights);
    this.amounts = data.amounts && decode(data.amounts);
  }

  place(index) {
    const row = (table) => {
      const width = table.length / this.count;
      return table.subarray(index * width, (index + 1) * width);
    };
    return { point: row(this.points), weights: row(this.weights), amounts: this.amounts && row(this.amounts) };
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
