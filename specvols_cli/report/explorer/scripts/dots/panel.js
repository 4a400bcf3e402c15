// The right half of the explorer: the particles, and the controls of how they are shown.

const DOT_MENUS = ["across", "up", "dot-colour"];

class DotsPanel {
  // `show` keeps the view of a name, and `redraw` is the explorer's.
  constructor(particles, { movie, states, nodes, show, redraw }) {
    Object.assign(this, { particles, nodes, show });
    this.cloud = new Cloud(byId("cloud"), particles, movie, states);
    this.colourings = [{ name: "crowding", kind: "crowding" }, ...particles.colourings];
    if (nodes) this.colourings.push({ name: "landscape", kind: "landscape", values: nodes.energies });
    const names = this.colourings.map(({ name }) => name);
    offer("across", particles.axes);
    offer("up", particles.axes, particles.axes[1]);
    offer("dot-colour", names, names.includes("state") ? "state" : "condition");
    for (const id of DOT_MENUS) byId(id).onchange = () => redraw({ dots: true });
    byId("about-path").hidden = !movie;
  }

  get axisNames() {
    return [byId("across").value, byId("up").value];
  }

  get state() {
    return { menus: DOT_MENUS.map((id) => byId(id).value), single: byId("single").checked };
  }

  set state({ menus, single }) {
    DOT_MENUS.forEach((id, index) => choose(id, menus[index]));
    byId("single").checked = single;
  }

  // `selected`, if given, holds the only particles that keep their colour.
  drawDots(selected, size = fitCanvas(byId("cloud"))) {
    const { cloud } = this;
    cloud.setAxes(this.axisNames.map((name) => this.particles.axes.indexOf(name)));
    const colouring = this.colourings.find(({ name }) => name === byId("dot-colour").value);
    const paint = dotPaint({ ...colouring, values: colouring.values ?? cloud.crowding() }, this.show);
    cloud.drawDots(paint.colour, selected, size);
    if (paint.nodeColour) cloud.drawNodes(this.nodes, paint.nodeColour);
    Object.assign(this, { selected, paint });
    showLegend("dot-legend", paint.legend);
  }

  drawMarks(view, outlines) {
    this.marks = [view, outlines];
    this.cloud.draw(view, outlines);
  }

  // The name of the view that a pixel stands for.
  viewAt(pixel) {
    const { cloud } = this;
    if (byId("single").checked) return { kind: "particle", index: cloud.nearest(pixel, 1)[0] };
    const state = cloud.stateAt(pixel);
    if (state !== undefined) return { kind: "state", index: state };
    if (this.paint.nodeColour) return { kind: "node", index: cloud.nodeAt(pixel) };
    return { kind: "around", members: cloud.nearest(pixel, this.particles.neighbourhood) };
  }

  // What is shown, as a canvas of this width.
  picture(pixels) {
    const canvas = byId("cloud");
    const redrawAt = (size) => {
      this.drawDots(this.selected, fitCanvas(canvas, size));
      this.drawMarks(...this.marks);
    };
    const size = pictureSize(canvas, pixels);
    redrawAt(size);
    const draw = (pen) => pen.drawImage(canvas, 0, 0, size.width, size.height);
    const picture = composed(pixels, size.height, this.paint.legend, draw);
    redrawAt(undefined);
    return picture;
  }
}
