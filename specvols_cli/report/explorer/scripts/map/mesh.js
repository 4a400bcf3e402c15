// A map's surface at a contour level, as triangles, by the method of surface nets.
// Each cell of eight voxels that the surface crosses gets one vertex, and each crossed edge joins the four around it.

// Corner c of a cell lies at (c & 1, c >> 1 & 1, c >> 2).
const CELL_EDGES = [
  [0, 1],
  [2, 3],
  [4, 5],
  [6, 7],
  [0, 2],
  [1, 3],
  [4, 6],
  [5, 7],
  [0, 4],
  [1, 5],
  [2, 6],
  [3, 7],
];

// Positions are in voxels from the box's corner. `shares` holds `shareAt(voxel)`, interpolated to each vertex.
function contour(map, box, level, shareAt) {
  const strides = [1, box, box * box];
  const corners = Array.from({ length: 8 }, (_, c) => (c & 1) + ((c >> 1) & 1) * strides[1] + (c >> 2) * strides[2]);
  const vertexOf = new Int32Array(map.length);
  const mesh = { positions: [], shares: [], triangles: [] };
  const face = (voxel) =>
    (map[voxel] > level) +
    (map[voxel + corners[2]] > level) +
    (map[voxel + corners[4]] > level) +
    (map[voxel + corners[6]] > level);

  for (let z = 0; z < box - 1; z++) {
    for (let y = 0; y < box - 1; y++) {
      let voxel = y * strides[1] + z * strides[2];
      let behind = face(voxel);
      for (let x = 0; x < box - 1; x++, voxel++) {
        const ahead = face(voxel + 1);
        const cornersInside = behind + ahead;
        behind = ahead;
        if (cornersInside === 0 || cornersInside === 8) continue;
        vertexOf[voxel] = mesh.shares.length;
        addVertex([x, y, z], voxel);
        addQuads([x, y, z], voxel);
      }
    }
  }

  // At the average of the points where the surface crosses the cell's edges.
  function addVertex(cell, voxel) {
    const offset = [0, 0, 0];
    let share = 0;
    let crossings = 0;
    for (const [from, to] of CELL_EDGES) {
      const start = voxel + corners[from];
      const end = voxel + corners[to];
      if (map[start] > level === map[end] > level) continue;
      const along = (level - map[start]) / (map[end] - map[start]);
      for (let axis = 0; axis < 3; axis++)
        offset[axis] += (1 - along) * ((from >> axis) & 1) + along * ((to >> axis) & 1);
      share += (1 - along) * shareAt(start) + along * shareAt(end);
      crossings++;
    }
    for (let axis = 0; axis < 3; axis++) mesh.positions.push(cell[axis] + offset[axis] / crossings);
    mesh.shares.push(share / crossings);
  }

  // Around the three edges that leave the cell's first corner, whose other cells have been visited already.
  function addQuads(cell, voxel) {
    const inside = map[voxel] > level;
    for (let axis = 0; axis < 3; axis++) {
      const u = (axis + 1) % 3;
      const v = (axis + 2) % 3;
      if (inside === map[voxel + strides[axis]] > level || cell[u] === 0 || cell[v] === 0) continue;
      const here = vertexOf[voxel];
      const opposite = vertexOf[voxel - strides[u] - strides[v]];
      const next = vertexOf[voxel - strides[inside ? u : v]];
      const last = vertexOf[voxel - strides[inside ? v : u]];
      mesh.triangles.push(here, next, opposite, here, opposite, last);
    }
  }

  return mesh;
}

// The same, with its `vertices` in Å.
function contourInAngstroms({ map, box, pixelSize }, level, shareAt = () => 0) {
  const mesh = contour(map, box, level, shareAt);
  return { ...mesh, vertices: vectorsOf(mesh.positions).map((vertex) => scaled(vertex, pixelSize)) };
}
