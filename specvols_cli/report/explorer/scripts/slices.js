// Slices of the map across z, y and x, each with a slider; or the one image of a plain stack.

// The axis that is cut, then those that run to the right and upwards.
const SLICE_AXES = [
  [2, 0, 1],
  [1, 0, 2],
  [0, 1, 2],
];

class Slices {
  constructor(container, maps) {
    this.maps = maps;
    this.darkest = Math.min(0, -largest(maps.mean.map((value) => -value)));
    this.panels = SLICE_AXES.slice(0, maps.planar ? 1 : 3).map((axes) => {
      const canvas = create("canvas", { width: maps.box, height: maps.box });
      const slider = create("input", { type: "range", max: maps.box - 1, value: maps.focus[axes[0]] ?? 0 });
      slider.oninput = () => this.show(this.map, this.paint);
      const control = create(
        "div",
        { className: "controls" },
        create("label", { className: "grows" }, "xyz"[axes[0]], slider),
      );
      container.append(create("div", {}, canvas, ...(maps.planar ? [] : [control])));
      return { axes, canvas, slider };
    });
  }

  show(map, paint) {
    Object.assign(this, { map, paint });
    const { box } = this.maps;
    for (const { axes, canvas, slider } of this.panels) {
      const [cut, right, up] = axes.map((axis) => box ** axis);
      const image = new ImageData(box, box);
      for (let row = 0; row < box; row++) {
        for (let column = 0; column < box; column++) {
          const voxel = slider.value * cut + column * right + (box - 1 - row) * up;
          image.data.set([...this.colourOf(voxel), 255], 4 * (row * box + column));
        }
      }
      canvas.getContext("2d").putImageData(image, 0, 0);
    }
  }

  // White for high density, and tinted as far as the paint has something to say.
  colourOf(voxel) {
    const { ramp, share, rest } = this.paint;
    const grey = 255 * clamp((this.map[voxel] - this.darkest) / (this.maps.highest - this.darkest), 0, 1);
    const strength = clamp(Math.abs(share(voxel) - rest) / (1 - rest), 0, 1);
    const STRONGEST_TINT = 0.6;
    return mix([grey, grey, grey], onRamp(ramp, share(voxel)), STRONGEST_TINT * strength);
  }
}
