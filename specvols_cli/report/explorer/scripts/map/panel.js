// The left half of the explorer: the molecule, and the controls of how it is shown.

const SLICE_COLOURINGS = ["where it varies", "gain and loss", "plain"];

class MapPanel {
  // `redraw` takes the parts to draw again, as the explorer's does.
  constructor(maps, motion, { onlyNoise, redraw }) {
    const changed = () => redraw({ map: true });
    this.maps = maps;
    this.sum = new SumScene(maps);
    this.slices = new Slices(byId("slices"), maps, changed);
    this.surface = maps.planar ? null : Surface.open(byId("surface"), changed);
    this.scenes = this.surface ? { surface: this.sum, ...movingScenes(motion) } : {};
    this.firstColouring = onlyNoise || !this.surface ? "plain" : null;

    const [, ...others] = Object.keys(this.scenes);
    offer("map-view", this.surface ? ["surface", "slices", ...others] : ["slices"], "atoms");
    this.offerColourings();
    byId("map-view").parentElement.hidden = !this.surface;
    byId("no-webgl").hidden = Boolean(this.surface) || maps.planar;
    byId("contour").value = (byId("contour").max * maps.level) / maps.highest;
    byId("map-colour").onchange = byId("contour").oninput = byId("arrows").onchange = changed;
    byId("map-view").onchange = () => {
      this.offerColourings();
      changed();
    };
    if (this.surface) this.setUpCamera(() => redraw({ camera: true }));
  }

  setUpCamera(changed) {
    const camera = (this.camera = new Camera(this.maps));
    steer(byId("surface"), camera, changed);
    const buttons = {
      "zoom-in": () => camera.zoomBy(ZOOM_STEP),
      "zoom-out": () => camera.zoomBy(1 / ZOOM_STEP),
      "reset-view": () => camera.reset(),
    };
    for (const [id, action] of Object.entries(buttons)) {
      byId(id).onclick = () => {
        action();
        changed();
      };
    }
  }

  // None for slices.
  get scene() {
    return this.scenes[byId("map-view").value];
  }

  // The surface and the slices keep each other's colouring. The other scenes begin with their own.
  offerColourings() {
    const ofSum = !this.scene?.conformations;
    const kept = ofSum && this.wasOfSum ? byId("map-colour").value : this.firstColouring;
    offer("map-colour", this.scene?.colourings ?? SLICE_COLOURINGS, kept);
    this.wasOfSum = ofSum;
  }

  get state() {
    return {
      scene: byId("map-view").value,
      colouring: byId("map-colour").value,
      contour: byId("contour").value,
      arrows: byId("arrows").checked,
      slices: this.slices.state,
      camera: this.camera?.state,
    };
  }

  set state({ scene, colouring, contour, arrows, slices, camera }) {
    choose("map-view", scene);
    this.offerColourings();
    choose("map-colour", colouring);
    byId("contour").value = contour;
    byId("arrows").checked = arrows;
    this.slices.state = slices;
    if (this.camera && camera) this.camera.state = camera;
  }

  // Returns the view that is shown, which for a moving scene may be a neighbour of this one.
  show(wanted) {
    const { scene } = this;
    const view = scene?.conformations?.settle(wanted) ?? wanted;
    const colouring = byId("map-colour").value;
    const level = (this.maps.highest * byId("contour").value) / byId("contour").max;
    byId("surface-view").hidden = !scene;
    byId("slices").hidden = Boolean(scene);
    byId("contour-control").style.visibility = scene?.contoured ? "" : "hidden";
    byId("arrows").parentElement.hidden = !scene?.hasArrows;
    byId("level").value = level.toPrecision(2);
    if (scene) {
      const { shape, legend } = scene.build(view, { level, colouring, arrows: byId("arrows").checked });
      this.surface.hold(shape);
      this.legend = legend;
    } else {
      const map = this.sum.mapOf(view);
      const paint = this.sum.paint(colouring, map);
      this.slices.show(map, paint);
      this.legend = paint.legend;
    }
    showLegend("map-legend", this.legend);
    return view;
  }

  drawSurface() {
    const size = fitCanvas(byId("surface"));
    if (!this.scene || !size.width) return;
    this.surface.draw(this.camera, size);
    showScaleBar(byId("scale-bar"), this.scaleBarFor(size));
  }

  scaleBarFor(size) {
    return scaleBar(size.width, this.camera.pixelsPerAngstrom(size));
  }

  // What is shown, as a canvas of this width.
  picture(pixels) {
    if (!this.scene) {
      const side = PICTURE_WIDTH / this.slices.panels.length;
      return composed(pixels, side, this.legend, (pen) => this.slices.drawOn(pen, side));
    }
    const size = pictureSize(byId("surface"), pixels);
    this.surface.draw(this.camera, fitCanvas(byId("surface"), size));
    const picture = composed(pixels, size.height, this.legend, (pen) => {
      pen.drawImage(byId("surface"), 0, 0, size.width, size.height);
      drawScaleBar(pen, this.scaleBarFor(size), size.height, INK);
    });
    this.drawSurface();
    return picture;
  }
}
