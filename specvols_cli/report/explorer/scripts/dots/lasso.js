// A lasso: some outlines, each on two axes. `specvols select --selection` applies it to particles that are not drawn too.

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
  // Each of the `parts` has the names of its `axes` and an `outline`. `result` says what they were drawn on.
  constructor(particles, parts, result) {
    Object.assign(this, { particles, parts });
    const inside = new Uint8Array(particles.count);
    for (const { axes, outline } of parts) {
      const [x, y] = axes.map((name) => particles.along(particles.axes.indexOf(name)));
      for (const index of x.keys()) inside[index] ||= insideOutline(outline, x[index], y[index]);
    }
    this.members = [...inside.keys()].filter((index) => inside[index]);
    // formats/jobs/lasso.py reads this. One outline is saved in the first version, which every release can read.
    const content = parts.length > 1 ? { specvols_selection: 2, parts } : { specvols_selection: 1, ...parts[0] };
    this.text = JSON.stringify({ ...content, result }) + "\n";
    // A browser renames a second download of one name, and the command shown would then read the first.
    this.name = `selection-${shortDigest(this.text)}`;
  }

  outlinesOn(axes) {
    return this.parts.filter((part) => String(part.axes) === String(axes)).map((part) => part.outline);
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
    download(new Blob([this.text], { type: "application/json" }), `${this.name}.json`);
  }
}
