// Joins the molecule, the particles, the movie and the lasso.

const MEAN = { kind: "mean" };

class Explorer {
  constructor(data) {
    const { job, result, onlyNoise } = data;
    const maps = new Maps(data.maps);
    const particles = new Particles(data.particles);
    const movie = data.movie && { ...data.movie, frames: data.movie.frames.map(decodePlace) };
    const states = data.states.map(decodePlace);
    const nodes = data.nodes && new Nodes(data.nodes);
    const redraw = (parts) => this.redraw(parts);
    const keep = (name) => this.keep(name);

    byId("explorer").hidden = false;
    this.views = new Views({ job, maps, particles, movie, states, nodes, lasso: () => this.selection.lasso });
    this.molecule = new MapPanel(maps, data.motion, { onlyNoise, redraw });
    this.dots = new DotsPanel(particles, { movie: onlyNoise ? null : movie, states, nodes, show: keep, redraw });
    this.selection = new LassoTool(particles, {
      job,
      result,
      savable: !maps.planar, // a plain stack has no particle file to select from
      changed: () => this.lassoChanged(),
    });
    this.player = new Player(movie, {
      onlyNoise,
      show: (index) => (this.state = { kind: "frame", index }),
      busy: () => this.pending,
      picture: (index) => this.pictureOfFrame(index),
    });
    this.state = MEAN;
    remember({
      selection: { holder: this.selection, stamp: result },
      dots: { holder: this.dots, stamp: result },
      molecule: { holder: this.molecule, stamp: `${result} ${maps.box}` },
      view: { holder: this, stamp: `${result} ${data.stamp}` },
    });
    this.listen();
    this.dots.drawDots(this.selected);
  }

  listen() {
    const { dots } = this;
    const outlineOf = (pixels) => pixels.map((pixel) => dots.cloud.fromPixels(pixel));
    followPointer(byId("cloud"), {
      hover: (pixel) => this.player.timer || this.show(this.views.named(dots.viewAt(pixel))),
      leave: () => this.show(this.kept),
      click: (pixel) => this.keep(dots.viewAt(pixel)),
      stroke: (pixels) => {
        this.stroke = pixels && outlineOf(pixels);
        this.redraw({});
      },
      lasso: (pixels, adding) => this.selection.draw({ axes: dots.axisNames, outline: outlineOf(pixels) }, adding),
    });
    byId("show-mean").onclick = () => this.keep(MEAN);
    byId("show-lasso").onclick = () => this.keep({ kind: "lasso" });
    byId("save-map").onclick = () => savePicture(this.molecule, "molecule");
    byId("save-dots").onclick = () => savePicture(dots, "particles");
    new ResizeObserver(() => this.redraw({ dots: true, map: true })).observe(byId("cloud"));
  }

  // The name of the view that is kept, which comes back when the pointer leaves the dots.
  get state() {
    return this.kept.name;
  }

  set state(name) {
    const before = this.kept;
    this.kept = this.views.named(name);
    if (name.kind === "frame") byId("frame").value = name.index + 1;
    if (this.kept.only || before?.only) this.redraw({ dots: true });
    this.show(this.kept);
  }

  keep(name) {
    this.player.pause();
    this.state = name;
  }

  show(view) {
    this.view = view;
    this.redraw({ map: true });
  }

  lassoChanged() {
    this.keep(this.selection.lasso ? { kind: "lasso" } : MEAN);
    this.redraw({ dots: true });
  }

  // The only dots that keep their colour, if not all do.
  get selected() {
    return this.kept.only ?? this.selection.lasso?.members;
  }

  // Drawing waits for the screen's next frame, so that a fast pointer skips the maps in between.
  // The parts are the `dots`, the `map`, or only what the `camera` sees of it.
  redraw(parts) {
    if (!this.pending) requestAnimationFrame(() => this.drawPending());
    this.pending = { ...this.pending, ...parts };
  }

  drawPending() {
    const { dots, map, camera } = this.pending;
    this.pending = null;
    if (dots) this.dots.drawDots(this.selected);
    if (map) {
      this.shown = this.molecule.show(this.view);
      setText("showing", `Showing ${this.shown.caption}`);
      setText("map-command", this.shown.command);
    }
    if (map || camera) this.molecule.drawSurface();
    const outlines = this.selection.lasso?.outlinesOn(this.dots.axisNames) ?? [];
    this.dots.drawMarks(this.shown, this.stroke ? [...outlines, this.stroke] : outlines);
  }

  pictureOfFrame(index) {
    this.molecule.show(this.views.named({ kind: "frame", index }));
    this.redraw({ map: true }); // back to the user's view
    return this.molecule.picture(MOVIE_PIXELS);
  }
}

window.explorer = new Explorer(JSON.parse(byId("data").textContent));
byId("no-scripts").hidden = true;

// The still pictures are open in the file, so they stay open wherever the script or the surface fails.
byId("stills").open = !explorer.molecule.surface && !explorer.molecule.maps.planar;
addEventListener("beforeprint", () => document.querySelectorAll("details").forEach((details) => (details.open = true)));
