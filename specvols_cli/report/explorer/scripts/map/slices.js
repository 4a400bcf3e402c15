// Slices of the map across z, y and x, each with a slider; or the one image of a plain stack.

// The axis that is cut, then those that run to the right and upwards.
const SLICE_AXES = [
  [2, 0, 1],
  [1, 0, 2],
  [0, 1, 2],
];
const STRONGEST_TINT = 0.6;

class Slices {
  // `moved` is called when a slider has.
  constructor(container, maps, moved) {
    this.maps = maps;
    this.darkest = Math.min(0, -largest(maps.mean.map((value) => -value)));
    this.panels = SLICE_AXES.slice(0, maps.planar ? 1 : 3).map((axes) => {
      const canvas = create("canvas", { width: maps.box, height: maps.box });
      const bar = create("div", { className: "scale-bar" });
      const slider = create("input", { type: "range", max: maps.box - 1, value: maps.focus[axes[0]] ?? 0 });
      const position = create("output");
      Object.assign(slider, { oninput: moved, autocomplete: "off", ariaLabel: `Slice across ${"xyz"[axes[0]]}` });
      const control = create("div", { className: "controls grows", hidden: maps.planar }, position, slider);
      container.append(create("div", {}, create("div", { className: "slice" }, canvas, bar), control));
      return { axes, canvas, bar, slider, position };
    });
  }

  get state() {
    return this.panels.map(({ slider }) => slider.value);
  }

  set state(values) {
    this.panels.forEach(({ slider }, index) => (slider.value = values[index]));
  }

  // Positions count from the first voxel, as ChimeraX has them.
  show(map, paint) {
    const { box, pixelSize } = this.maps;
    for (const { axes, canvas, bar, slider, position } of this.panels) {
      const [cut, right, up] = axes.map((axis) => box ** axis);
      const image = new ImageData(box, box);
      for (let row = 0; row < box; row++) {
        for (let column = 0; column < box; column++) {
          const voxel = slider.value * cut + column * right + (box - 1 - row) * up;
          image.data.set([...this.colourOf(map, voxel, paint), 255], 4 * (row * box + column));
        }
      }
      canvas.getContext("2d").putImageData(image, 0, 0);
      position.value = this.maps.planar ? "" : `${"xyz"[axes[0]]} = ${(slider.value * pixelSize).toFixed(1)} Å`;
      const side = Math.min(canvas.clientWidth, canvas.clientHeight); // the picture is square, in the lower left
      if (side) showScaleBar(bar, this.scaleBarFor(side));
    }
  }

  scaleBarFor(side) {
    return scaleBar(side, side / (this.maps.box * this.maps.pixelSize));
  }

  // White for high density, and tinted as far as the paint has something to say.
  colourOf(map, voxel, { share, rest, colour }) {
    const grey = 255 * clamp((map[voxel] - this.darkest) / (this.maps.highest - this.darkest), 0, 1);
    const strength = clamp(Math.abs(share(voxel) - rest) / (1 - rest), 0, 1);
    return mix([grey, grey, grey], colour(share(voxel)), STRONGEST_TINT * strength);
  }

  // What is shown, side by side and each with its position, in squares of this side.
  drawOn(pen, side) {
    const GAP = 4;
    const INSET = 8;
    this.panels.forEach(({ canvas, position }, index) => {
      pen.save();
      pen.translate(index * side + GAP / 2, 0);
      pen.drawImage(canvas, 0, 0, side - GAP, side - GAP);
      drawScaleBar(pen, this.scaleBarFor(side - GAP), side - GAP, "#fff");
      Object.assign(pen, { textAlign: "left", textBaseline: "top" }).fillText(position.value, INSET, INSET);
      pen.restore();
    });
  }
}
