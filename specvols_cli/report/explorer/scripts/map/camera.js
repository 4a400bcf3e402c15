// From where the molecule is seen, and how large. Positions are in Å from the map's first voxel.

const RADIANS_PER_PIXEL = 0.01;
const ZOOM_STEP = 1.25;
const ZOOM_RANGE = [0.3, 10];
const ROOM_TO_MOVE = 1.2; // times the mean's radius
const FIRST_TILT = 30; // in pixels of a drag downwards

class Camera {
  // At first the mean fills the view, from the side with z up, and with the part that changes most in front.
  constructor(maps) {
    const { mean, box, pixelSize, level, focus } = maps;
    const vertices = vectorsOf(contour(mean, box, level, () => 0).positions);
    if (!vertices.length) vertices.push([0, 0, 0], [box, box, box]);
    const middle = [0, 1, 2].map((axis) => {
      const along = vertices.map((vertex) => vertex[axis]);
      return between(...quantiles(along, 0.002, 0.998), 0.5);
    });
    const distances = vertices.map((vertex) => lengthOf(minus(vertex, middle)));
    this.radius = ROOM_TO_MOVE * Math.max(quantiles(distances, 0.995)[0], 1) * pixelSize;
    this.depth = 3 * box * pixelSize; // before and behind the centre: more than anything in the box can lie from it
    this.home = scaled(middle, pixelSize);
    this.bearing = Math.atan2(focus[1] - middle[1], focus[0] - middle[0]);
    this.reset();
  }

  reset() {
    const cos = Math.cos(this.bearing);
    const sin = Math.sin(this.bearing);
    this.axes = { right: [-sin, cos, 0], up: [0, 0, 1], near: [cos, sin, 0] }; // right-handed, so the hand is kept
    this.centre = this.home;
    this.zoom = 1;
    this.turn(0, FIRST_TILT);
  }

  get state() {
    return { axes: this.axes, centre: this.centre, zoom: this.zoom };
  }

  set state({ axes, centre, zoom }) {
    Object.assign(this, { axes, centre, zoom });
  }

  pixelsPerAngstrom({ width, height }) {
    return (this.zoom * Math.min(width, height)) / (2 * this.radius);
  }

  // As by a drag of so many pixels to the right and down.
  turn(across, down) {
    const rotate = (first, second, angle) => {
      const [a, b] = [this.axes[first], this.axes[second]];
      this.axes[first] = plus(scaled(a, Math.cos(angle)), b, Math.sin(angle));
      this.axes[second] = plus(scaled(b, Math.cos(angle)), a, -Math.sin(angle));
    };
    rotate("right", "near", across * RADIANS_PER_PIXEL);
    rotate("near", "up", down * RADIANS_PER_PIXEL);
  }

  // The molecule follows the drag, in a picture of this size, until it is about to be lost.
  pan(across, down, size) {
    const drag = plus(scaled(this.axes.right, across), this.axes.up, -down);
    const away = minus(plus(this.centre, drag, -1 / this.pixelsPerAngstrom(size)), this.home);
    this.centre = plus(this.home, unit(away), Math.min(lengthOf(away), this.radius));
  }

  zoomBy(factor) {
    this.zoom = clamp(this.zoom * factor, ...ZOOM_RANGE);
  }
}
