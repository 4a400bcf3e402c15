// The scenes that carry one thing to each conformation: the deformed map, the bodies, or an atomic model.

const ARROW_COLOUR = [45, 50, 60];
const ARROW_SPACING = 0.07; // of the box
const ARROW_RADIUS = 0.003; // of the box
const BACKBONE_RADIUS = 0.8; // Å
const MOST_NAMED_CHAINS = 24;

// The conformations for which the page knows where things go: the movie's frames, the states, and some more.
class Conformations extends Places {
  constructor(data) {
    super(data);
    this.norms = decode(data.norms); // of the volumes, so that weights count as much as they change the map
  }

  // The view, with the number of its `conformation`. If it has none, it gives way to the nearest. The mean is at rest.
  settle(view) {
    if (view.name.kind === "mean") return { ...view, caption: "the molecule at rest." };
    const squares = Array.from({ length: this.count }, (_, index) => {
      const differences = this.place(index).weights.map((weight, l) => this.norms[l] * (weight - view.weights[l]));
      return differences.reduce((sum, difference) => sum + difference ** 2, 0);
    });
    const conformation = squares.indexOf(Math.min(...squares));
    if (!squares[conformation]) return { ...view, conformation };
    const caption = `the ringed conformation, the nearest of the ${this.count} whose motion the page holds.`;
    return { name: view.name, conformation, place: this.place(conformation), caption };
  }
}

// The displacements of some points in each conformation, as sums of a few modes.
class Displacements {
  constructor(data) {
    this.modes = data.modes.map(decodeRounded);
    this.amounts = decode(data.amounts);
  }

  // In Å, three numbers for each point. Without a conformation they are at rest.
  in(conformation) {
    const count = this.modes.length;
    if (conformation === undefined) return new Float32Array(this.modes[0].length);
    return weightedSum(this.modes, this.amounts.subarray(conformation * count, (conformation + 1) * count));
  }
}

// A map that only moves, so that its surface need be found only once for each level.
class SharpMap {
  constructor({ values, box, pixelSize }) {
    Object.assign(this, { map: decodeRounded(values), box, pixelSize });
  }

  at(level) {
    if (level !== this.level) Object.assign(this, { level, mesh: contourInAngstroms(this, level) });
    return this.mesh;
  }
}

// The one sharp map of `deform`, carried to a conformation.
class DeformedScene {
  constructor(data, conformations) {
    Object.assign(this, { conformations, contoured: true, hasArrows: true, field: data.field, span: data.span });
    this.canonical = new SharpMap(data.map);
    this.displacements = new Displacements(data.field);
    this.paints = {
      "how far it moves": movementPaint(decodeQuantity(data.movement)),
      "local resolution": resolutionPaint(decodeQuantity(data.localResolution), "local resolution"),
      plain: PLAIN_PAINT,
    };
    this.colourings = Object.keys(this.paints);
  }

  fieldIn(conformation) {
    return new Grid(this.displacements.in(conformation), this.field.side, this.field.spacing);
  }

  build({ conformation }, { level, colouring, arrows }) {
    const mesh = this.canonical.at(level);
    const paint = this.paints[colouring];
    const field = this.fieldIn(conformation);
    const moved = mesh.vertices.map((vertex) => plus(vertex, field.vectorAt(vertex)));
    const shape = new Shape();
    shape.addMesh(mesh, moved, (index) => paint.colour(0, mesh.vertices[index]));
    if (!arrows) return { shape, legend: paint.legend };

    const atRest = conformation === undefined;
    const ends = atRest ? this.span : [undefined, conformation];
    this.addArrows(shape, mesh.vertices, ...ends.map((end) => this.fieldIn(end)));
    const meaning = atRest ? `frame ${ends[0] + 1} to ${ends[1] + 1}` : "from rest to here";
    return { shape, legend: [...paint.legend, { colour: ARROW_COLOUR, text: `arrows: ${meaning}, to scale` }] };
  }

  // At one vertex in each cell of a coarse grid. Each floats just over the surface, which `shape` holds.
  addArrows(shape, vertices, from, to) {
    const boxWidth = this.canonical.box * this.canonical.pixelSize;
    const radius = ARROW_RADIUS * boxWidth;
    const cellOf = (vertex) => String(vertex.map((value) => Math.floor(value / (ARROW_SPACING * boxWidth))));
    const onePerCell = new Map(vertices.map((vertex, index) => [cellOf(vertex), index]));
    for (const index of onePerCell.values()) {
      const move = minus(to.vectorAt(vertices[index]), from.vectorAt(vertices[index]));
      if (lengthOf(move) < ARROW_HEAD.length * radius) continue;
      const normal = unit(shape.normals.slice(3 * index, 3 * index + 3));
      const lift = ARROW_HEAD.radius * radius + Math.abs(dotProduct(move, normal)) / 2;
      const middle = plus(shape.positions.slice(3 * index, 3 * index + 3), normal, lift);
      shape.addArrow(plus(middle, move, -0.5), plus(middle, move, 0.5), radius, ARROW_COLOUR);
    }
  }
}

// The sharp map of each body, in its pose.
class BodiesScene {
  constructor(data, conformations) {
    Object.assign(this, { conformations, contoured: true, colourings: ["by body", "plain"] });
    this.bodies = data.map((body) => ({
      name: body.name,
      colour: fromHex(body.colour),
      sharp: new SharpMap(body.map),
      poses: vectorsOf(decode(body.poses)), // for each conformation, the three rows of a rotation and then a shift
    }));
  }

  build({ conformation }, { level, colouring }) {
    const plain = colouring === "plain";
    const shape = new Shape();
    for (const { sharp, poses, colour } of this.bodies) {
      const mesh = sharp.at(level);
      const [x, y, z, shift] = poses.slice(4 * conformation, 4 * conformation + 4);
      const placed = (vertex) => plus([dotProduct(x, vertex), dotProduct(y, vertex), dotProduct(z, vertex)], shift);
      const vertices = conformation === undefined ? mesh.vertices : mesh.vertices.map(placed);
      shape.addMesh(mesh, vertices, () => (plain ? PLAIN : colour));
    }
    return { shape, legend: plain ? [] : this.bodies.map(({ name, colour }) => ({ text: name, colour })) };
  }
}

// The backbone of an atomic model.
class AtomsScene {
  constructor(data, conformations) {
    Object.assign(this, { conformations, colourings: ["how far it moves", "by chain", "plain"] });
    this.atRest = vectorsOf(decode(data.positions));
    this.displacements = new Displacements(data.displacements);
    this.joined = decode(data.joined, Uint8Array); // to the atom before
    const chains = decode(data.chains, Uint16Array);
    const movements = decode(data.movements);
    const scale = movementScale([0, largest(movements)]);
    const chainKeys = data.chainNames.map((name, index) => ({ text: `chain ${name}`, colour: classColour(index) }));
    this.paints = {
      "how far it moves": { colour: (atom) => scale.colourOf(movements[atom]), legend: scale.legend },
      "by chain": {
        colour: (atom) => classColour(chains[atom]),
        legend: chainKeys.length > MOST_NAMED_CHAINS ? [] : chainKeys,
      },
      plain: PLAIN_PAINT,
    };
  }

  positionsIn(conformation) {
    return vectorsOf(this.displacements.in(conformation)).map((move, atom) => plus(this.atRest[atom], move));
  }

  build({ conformation }, { colouring }) {
    const { colour, legend } = this.paints[colouring];
    const positions = this.positionsIn(conformation);
    const shape = new Shape();
    positions.forEach((position, atom) => {
      shape.addRod(this.joined[atom] ? positions[atom - 1] : position, position, BACKBONE_RADIUS, colour(atom));
    });
    return { shape, legend };
  }
}

// By their names in the menu. `motion` is what motion.py packed, if anything.
function movingScenes(motion) {
  if (!motion) return {};
  const conformations = new Conformations(motion.conformations);
  return {
    ...(motion.deformed && { "deformed map": new DeformedScene(motion.deformed, conformations) }),
    ...(motion.bodies && { bodies: new BodiesScene(motion.bodies, conformations) }),
    ...(motion.atoms && { atoms: new AtomsScene(motion.atoms, conformations) }),
  };
}
