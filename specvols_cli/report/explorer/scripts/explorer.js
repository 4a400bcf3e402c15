// Joins the controls, the dots and the map. A view is a map to show: its `weights`, a `caption`, and perhaps the
// `members` and the `place` to mark among the dots, and a `command` for the user to copy.

const FRAME_MILLISECONDS = 110;
const DRAG_PIXELS = 6; // a press that moves less than this is a click
const CORNER_PIXELS = 3; // between the corners of a lasso

const byId = (id) => document.getElementById(id);

function setText(id, text) {
  Object.assign(byId(id), { textContent: text ?? "", hidden: !text });
}

class Explorer {
  constructor(data) {
    const { job, selection, onlyNoise } = data;
    const movie = data.movie && { ...data.movie, frames: data.movie.frames.map(decodePlace) };
    const states = data.states.map(decodePlace);
    Object.assign(this, { job, selection, onlyNoise, movie, states });
    this.maps = new Maps(data.maps);
    this.particles = new Particles(data.particles);
    this.nodes = data.nodes && new Nodes(data.nodes);
    this.cloud = new Cloud(byId("cloud"), this.particles, onlyNoise ? null : movie, states);
    this.slices = new Slices(byId("slices"), this.maps);
    this.surface = this.maps.planar ? null : Surface.open(byId("surface"), this.maps, byId("scale-bar"));
    this.meanView = { weights: this.maps.meanWeights, caption: "the mean of all particles." };
    this.kept = this.view = this.meanView; // `kept` comes back when the pointer leaves
    byId("explorer").hidden = false;
    this.setUpMap();
    this.setUpMovie();
    this.setUpDots();
    this.setUpPointer();
    this.setUpLasso();
    new ResizeObserver(() => this.redraw({ dots: true, map: true })).observe(byId("cloud"));
  }

  // Drawing waits for the screen's next frame, so that a fast pointer skips the maps in between.
  redraw(parts) {
    if (!this.pending) requestAnimationFrame(() => this.drawPending());
    this.pending = { ...this.pending, ...parts };
  }

  drawPending() {
    const { dots, map } = this.pending;
    this.pending = null;
    if (dots) this.drawDots();
    if (map) this.drawMap();
    const lassoIsHere = this.lasso && String(this.lasso.axes) === String(this.cloud.axes);
    this.cloud.draw(this.view, this.stroke ?? (lassoIsHere ? this.lasso.outline : null));
  }

  show(view) {
    this.view = view;
    this.redraw({ map: true });
  }

  keep(view) {
    this.pause();
    this.show((this.kept = view));
  }

  // The map

  setUpMap() {
    if (!this.surface) {
      byId("map-view").value = "slices";
      byId("map-view").parentElement.hidden = true;
      byId("no-webgl").hidden = this.maps.planar;
    }
    if (this.onlyNoise || !this.surface) byId("map-colour").value = "plain";
    byId("contour").value = (byId("contour").max * this.maps.level) / this.maps.highest;
    byId("map-view").onchange =
      byId("map-colour").onchange =
      byId("contour").oninput =
        () => this.redraw({ map: true });
    byId("zoom-in").onclick = () => this.surface.zoomBy(ZOOM_STEP);
    byId("zoom-out").onclick = () => this.surface.zoomBy(1 / ZOOM_STEP);
    byId("show-mean").onclick = () => this.keep(this.meanView);
  }

  drawMap() {
    const sliced = byId("map-view").value === "slices";
    byId("surface-view").hidden = byId("contour-control").hidden = sliced;
    byId("slices").hidden = !sliced;
    if (this.mapView !== this.view) this.map = this.maps.combine(this.view.weights);
    this.mapView = this.view;
    const paint = mapPaint(byId("map-colour").value, this.maps, this.map);
    const level = (this.maps.highest * byId("contour").value) / byId("contour").max;
    if (sliced) this.slices.show(this.map, paint);
    else this.surface.show(this.map, level, paint);
    byId("level").value = level.toPrecision(2);
    byId("map-legend").replaceChildren(
      ...(paint.legend ? rampLegend(paint.legend[0], paint.ramp, paint.legend[1]) : []),
    );
    setText("showing", `Showing ${this.view.caption}`);
    setText("map-command", this.view.command);
  }

  // The movie

  setUpMovie() {
    byId("movie-control").hidden = !this.movie;
    if (!this.movie) return;
    byId("frame").max = this.movie.frames.length;
    byId("frame").oninput = () => this.keep(this.frameView(byId("frame").value - 1));
    byId("play").onclick = () => (this.timer ? this.pause() : this.play());
    this.pause();
  }

  frameView(index) {
    const place = this.movie.frames[index];
    const blend = this.movie.inGap[index] ? " No particle lies here: this map is only a blend of its neighbours." : "";
    return { weights: place.weights, place, caption: `frame ${index + 1} of ${this.movie.frames.length}.${blend}` };
  }

  // A loop goes round, and an open path there and back.
  play() {
    const count = this.movie.frames.length;
    const period = this.movie.closed ? count : 2 * count - 2;
    let step = byId("frame").value - 1;
    this.timer = setInterval(() => {
      if (this.pending) return;
      step = (step + 1) % period;
      const index = step < count ? step : period - step;
      byId("frame").value = index + 1;
      this.show((this.kept = this.frameView(index)));
    }, FRAME_MILLISECONDS);
    byId("play").textContent = "Pause";
  }

  pause() {
    clearInterval(this.timer);
    this.timer = null;
    byId("play").textContent = this.onlyNoise ? "Play (only noise)" : "Play the main motion";
  }

  // The dots

  setUpDots() {
    const { axes, colourings } = this.particles;
    this.colourings = [{ name: "crowding", kind: "crowding" }, ...colourings];
    if (this.nodes) this.colourings.push({ name: "landscape", kind: "landscape", values: this.nodes.energies });
    const fill = (id, names, chosen) => {
      byId(id).append(...names.map((name, index) => new Option(name, index, index === chosen, index === chosen)));
      byId(id).onchange = () => this.redraw({ dots: true });
    };
    fill("across", axes, 0);
    fill("up", axes, Math.min(1, axes.length - 1));
    fill(
      "dot-colour",
      this.colourings.map(({ name }) => name),
      this.states.length > 1 ? 1 : 0,
    );
    byId("about-path").hidden = !this.cloud.movie;
    this.drawDots();
  }

  drawDots() {
    this.cloud.setAxes([Number(byId("across").value), Number(byId("up").value)]);
    const colouring = this.colourings[byId("dot-colour").value];
    const paint = dotPaint({ ...colouring, values: colouring.values ?? this.cloud.crowding() });
    this.cloud.drawDots(paint.colour, this.lasso?.members);
    this.showsNodes = Boolean(paint.nodeColour);
    if (this.showsNodes) this.cloud.drawNodes(this.nodes, paint.nodeColour);
    const legend = colouring.kind === "classes" ? this.states.map((_, index) => this.stateButton(index)) : paint.legend;
    byId("dot-legend").replaceChildren(...legend);
  }

  stateButton(index) {
    const share = `${(100 * this.states[index].share).toFixed(1)}%`;
    const properties = { title: `Show state ${index + 1}`, onclick: () => this.keep(this.stateView(index)) };
    return create("button", properties, swatch(classColour(index)), `${index + 1}: ${share}`);
  }

  stateView(index) {
    const place = this.states[index];
    return { weights: place.weights, place, caption: place.caption, command: place.command };
  }

  viewAt(pixel) {
    if (byId("single").checked) return this.particleView(this.cloud.nearest(pixel, 1)[0]);
    const state = this.cloud.stateAt(pixel);
    if (state !== undefined) return this.stateView(state);
    if (this.showsNodes) return this.nodeView(this.cloud.nodeAt(pixel));
    const members = this.cloud.nearest(pixel, this.particles.neighbourhood);
    const caption = `the average of the ${members.length} particles marked in black.`;
    return { weights: this.particles.averageWeights(members), members, caption };
  }

  nodeView(index) {
    const place = this.nodes.place(index);
    const energy = `${this.nodes.energies[index].toFixed(1)} ± ${this.nodes.errors[index].toFixed(1)} kT`;
    return {
      weights: place.weights,
      place,
      caption: `the ringed place of the landscape, at a free energy of ${energy}.`,
    };
  }

  particleView(index) {
    const place = this.particles.place(index);
    const row = this.particles.rows[index];
    const command = `specvols reconstruct ${this.job} --rows ${row} -o maps`;
    return { weights: place.weights, place, caption: `the particle in row ${row}. To write its map:`, command };
  }

  // Moving shows a map, a click keeps it, and a drag draws a lasso. A finger scrolls until Lasso is pressed.
  setUpPointer() {
    const canvas = byId("cloud");
    let trail = null;
    const pixelOf = (event) => {
      const { left, top } = canvas.getBoundingClientRect();
      return [event.clientX - left, event.clientY - top];
    };
    canvas.onpointerdown = (event) => {
      if (event.button !== 0) return;
      canvas.setPointerCapture(event.pointerId);
      if (event.pointerType !== "touch" || canvas.classList.contains("lassoing")) trail = [pixelOf(event)];
    };
    canvas.onpointermove = (event) => {
      const pixel = pixelOf(event);
      if (!trail) {
        if (!this.timer) this.show(this.viewAt(pixel));
        return;
      }
      if (pixelsApart(pixel, trail.at(-1)) < (this.stroke ? CORNER_PIXELS : DRAG_PIXELS)) return;
      trail.push(pixel);
      this.stroke = trail.map((corner) => this.cloud.fromPixels(corner));
      this.redraw({});
    };
    canvas.onpointerup = (event) => {
      if (event.button !== 0) return;
      if (this.stroke?.length > 2) this.setLasso(new Lasso(this.cloud, this.stroke, this.selection));
      else this.keep(this.viewAt(pixelOf(event)));
      trail = this.stroke = null;
    };
    canvas.onpointerleave = canvas.onpointercancel = () => {
      trail = this.stroke = null;
      this.show(this.kept);
    };
  }

  // The lasso

  setUpLasso() {
    byId("lasso").onclick = () => this.armLasso(!byId("cloud").classList.contains("lassoing"));
    byId("clear").onclick = () => this.setLasso(null);
    byId("save").onclick = () => this.lasso.save();
  }

  armLasso(armed) {
    byId("cloud").classList.toggle("lassoing", armed);
    byId("lasso").setAttribute("aria-pressed", armed);
    byId("lasso").textContent = armed ? "Now draw around some dots" : "Lasso";
  }

  setLasso(lasso) {
    this.lasso = lasso;
    this.armLasso(false);
    const filled = lasso?.members.length > 0;
    const savable = filled && !this.maps.planar; // a plain stack has no particle file to select from
    byId("save").hidden = !savable;
    byId("clear").hidden = !lasso;
    byId("instructions").hidden = Boolean(lasso);
    setText(
      "count",
      lasso && lasso.describe() + (savable ? " Save the selection, copy it to where the job is, and run:" : ""),
    );
    setText(
      "select-command",
      savable ? `specvols select ${this.job} --selection ${lasso.name}.json -o ${lasso.name}.star` : null,
    );
    const caption = "the average of the particles inside the lasso.";
    this.keep(filled ? { weights: this.particles.averageWeights(lasso.members), caption } : this.meanView);
    this.redraw({ dots: true });
  }
}

const explorer = new Explorer(JSON.parse(byId("data").textContent));
window.explorer = explorer; // for the console, and for tests

// The still pictures are open in the file, so they stay open wherever the script or the surface fails.
byId("stills").open = !explorer.surface && !explorer.maps.planar;
addEventListener("beforeprint", () => document.querySelectorAll("details").forEach((details) => (details.open = true)));
