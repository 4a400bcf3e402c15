// What can be shown in 3D. A scene lists its `colourings`, and `build(view, settings)` gives a `shape` and a `legend`.
// The settings are the contour's `level`, the name of a `colouring`, and whether `arrows` are wanted.

// The map of a view, as a sum of volumes.
class SumScene {
  constructor(maps) {
    Object.assign(this, { maps, contoured: true });
    this.colourings = [
      "where it varies",
      "gain and loss",
      ...(maps.localResolution ? ["local resolution"] : []),
      "plain",
    ];
  }

  mapOf(view) {
    if (view !== this.view) Object.assign(this, { view, map: this.maps.of(view) });
    return this.map;
  }

  paint(colouring, map) {
    if (colouring === "where it varies") return variancePaint(this.maps);
    if (colouring === "gain and loss") return changePaint(this.maps, map);
    if (colouring === "local resolution") return resolutionPaint(this.maps.localResolution, "the mean's resolution");
    return PLAIN_PAINT;
  }

  build(view, { level, colouring }) {
    const { box, pixelSize } = this.maps;
    const map = this.mapOf(view);
    const paint = this.paint(colouring, map);
    const mesh = contourInAngstroms({ map, box, pixelSize }, level, paint.share);
    const shape = new Shape();
    shape.addMesh(mesh, mesh.vertices, (index) => paint.colour(mesh.shares[index], mesh.vertices[index]));
    return { shape, legend: paint.legend };
  }
}
