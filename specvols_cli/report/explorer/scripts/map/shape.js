// Coloured triangles, put together from contours, rods and arrows. Positions are in Å.

const ROD_SIDES = 6;
const ARROW_HEAD = { length: 5, radius: 2.5 }; // in radii of the shaft

class Shape {
  constructor() {
    Object.assign(this, { positions: [], normals: [], colours: [], triangles: [] });
  }

  get vertexCount() {
    return this.positions.length / 3;
  }

  addVertex(position, normal, colour) {
    this.positions.push(position[0], position[1], position[2]);
    this.normals.push(normal[0], normal[1], normal[2]);
    this.colours.push(colour[0], colour[1], colour[2]);
  }

  // A mesh of `contour`, with its vertices at these places. `colourOf` takes a vertex's number.
  addMesh({ triangles }, vertices, colourOf) {
    const first = this.vertexCount;
    const normals = vectorsOf(vertexNormals(vertices, triangles));
    vertices.forEach((vertex, index) => this.addVertex(vertex, normals[index], colourOf(index)));
    for (const corner of triangles) this.triangles.push(first + corner);
  }

  // A solid of revolution about the line between two points, through rings of [distance from the start, radius].
  addTurned(start, end, rings, colour) {
    const along = lengthOf(minus(end, start)) ? unit(minus(end, start)) : [0, 0, 1];
    const u = unit(crossProduct(along, Math.abs(along[0]) < 0.5 ? [1, 0, 0] : [0, 1, 0]));
    const v = crossProduct(along, u);
    const first = this.vertexCount;
    rings.forEach(([distance, radius], ring) => {
      const tip = radius ? 0 : ring ? 1 : -1; // where it closes, it faces along the line
      for (let side = 0; side < ROD_SIDES; side++) {
        const angle = (2 * Math.PI * side) / ROD_SIDES;
        const outwards = plus(scaled(u, Math.cos(angle)), v, Math.sin(angle));
        this.addVertex(plus(plus(start, along, distance), outwards, radius), plus(outwards, along, tip), colour);
        if (!ring) continue;
        const here = first + ring * ROD_SIDES + side;
        const next = first + ring * ROD_SIDES + ((side + 1) % ROD_SIDES);
        this.triangles.push(here - ROD_SIDES, next - ROD_SIDES, next, here - ROD_SIDES, next, here);
      }
    });
  }

  // Its ends are closed, so one without length is a bead.
  addRod(start, end, radius, colour) {
    const length = lengthOf(minus(end, start));
    const rings = [
      [-radius, 0],
      [-radius / 3, radius],
      [length + radius / 3, radius],
      [length + radius, 0],
    ];
    this.addTurned(start, end, rings, colour);
  }

  // A short one is thinner, so that its head is no more than half of it.
  addArrow(start, end, thickest, colour) {
    const length = lengthOf(minus(end, start));
    const radius = Math.min(thickest, length / (2 * ARROW_HEAD.length));
    const neck = length - ARROW_HEAD.length * radius;
    const rings = [
      [0, 0],
      [0, radius],
      [neck, radius],
      [neck, ARROW_HEAD.radius * radius],
      [length, 0],
    ];
    this.addTurned(start, end, rings, colour);
  }
}

// The sum of the outward normals of the triangles around each vertex, weighted by their areas.
function vertexNormals(vertices, triangles) {
  const normals = new Float32Array(3 * vertices.length);
  for (let t = 0; t < triangles.length; t += 3) {
    const first = vertices[triangles[t]];
    const normal = crossProduct(minus(vertices[triangles[t + 1]], first), minus(vertices[triangles[t + 2]], first));
    for (let corner = t; corner < t + 3; corner++) {
      for (let axis = 0; axis < 3; axis++) normals[3 * triangles[corner] + axis] += normal[axis];
    }
  }
  return normals;
}
