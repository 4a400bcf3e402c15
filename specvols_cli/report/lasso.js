// A lasso: an outline on two axes. `specvols select --selection` applies it to the particles that are not drawn too.

const SELECTION_FILE = "selection.json";

// The same arithmetic as `inside` in analysis/lasso.py, so that the two agree exactly.
function insideOutline(outline, x, y) {
  let odd = false;
  outline.forEach(([x0, y0], corner) => {
    const [x1, y1] = outline[(corner + 1) % outline.length];
    if (y0 > y !== y1 > y && x < x0 + ((y - y0) / (y1 - y0)) * (x1 - x0)) odd = !odd;
  });
  return odd;
}

class Lasso {
  constructor(cloud, outline) {
    const [x, y] = cloud.values;
    this.particles = cloud.particles;
    this.axes = cloud.axes;
    this.outline = outline;
    this.members = [...x.keys()].filter((index) => insideOutline(outline, x[index], y[index]));
  }

  describe() {
    const { count, included } = this.particles;
    const share = this.members.length / count;
    const [inside, all] = [this.members.length, included].map((number) => number.toLocaleString("en"));
    const percent = `${(100 * share).toFixed(1)}%`;
    if (count === included) return `${inside} of ${all} particles (${percent}) are inside the lasso.`;
    const estimate = Number((share * included).toPrecision(2)).toLocaleString("en");
    return `${inside} dots (${percent}) are inside the lasso: about ${estimate} of all ${all} particles.`;
  }

  // `header` says which result this is, and which version of the file.
  save(header) {
    const content = { ...header, axes: this.axes.map((axis) => this.particles.axes[axis]), outline: this.outline };
    const href = URL.createObjectURL(new Blob([JSON.stringify(content) + "\n"], { type: "application/json" }));
    create("a", { href, download: SELECTION_FILE }).click();
  }
}
