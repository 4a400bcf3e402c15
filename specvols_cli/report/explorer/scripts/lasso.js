// A lasso: an outline on two axes. `specvols select --selection` applies it to the particles that are not drawn too.

// Six hexadecimal digits that follow from a text, by the FNV-1a hash.
function shortDigest(text) {
  let hash = 0x811c9dc5;
  for (const byte of new TextEncoder().encode(text)) hash = Math.imul(hash ^ byte, 0x01000193);
  return (hash >>> 8).toString(16).padStart(6, "0");
}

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
  // `header` says which result this is, and which version of the file.
  constructor(cloud, outline, header) {
    const [x, y] = cloud.values;
    this.particles = cloud.particles;
    this.axes = cloud.axes;
    this.outline = outline;
    this.members = [...x.keys()].filter((index) => insideOutline(outline, x[index], y[index]));
    const axes = this.axes.map((axis) => this.particles.axes[axis]);
    this.text = JSON.stringify({ ...header, axes, outline }) + "\n";
    // A browser renames a second download of one name, and the command shown would then read the first.
    this.name = `selection-${shortDigest(this.text)}`;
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

  save() {
    const href = URL.createObjectURL(new Blob([this.text], { type: "application/json" }));
    create("a", { href, download: `${this.name}.json` }).click();
  }
}
