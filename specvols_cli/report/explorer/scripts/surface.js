// The shaded surface, drawn with WebGL, to turn and zoom.

const VERTEX_SHADER = `
  attribute vec3 position, normal, colour;
  uniform mat3 turn;
  uniform vec3 centre, scale;
  uniform float radius;
  varying vec3 facing, tint;
  varying float nearness;
  void main() {
    vec3 seen = turn * (position - centre);
    facing = turn * normal;
    tint = colour;
    nearness = seen.z / radius;
    gl_Position = vec4(seen * scale, 1.0);
  }`;
const FRAGMENT_SHADER = `
  precision mediump float;
  varying vec3 facing, tint;
  varying float nearness;
  void main() {
    vec3 normal = normalize(gl_FrontFacing ? facing : -facing);
    float lit = max(dot(normal, normalize(vec3(-0.45, 0.55, 0.7))), 0.0);
    vec3 shaded = tint * (0.25 + 0.3 * max(normal.z, 0.0) + 0.55 * lit) + 0.1 * pow(lit, 30.0);
    float haze = 0.45 * smoothstep(0.0, 1.0, 0.1 - nearness);
    gl_FragColor = vec4(mix(shaded, vec3(1.0), haze), 1.0);
  }`;
const RADIANS_PER_PIXEL = 0.01;
const ZOOM_STEP = 1.25;
const KEY_TURNS = { ArrowLeft: [-15, 0], ArrowRight: [15, 0], ArrowUp: [0, -15], ArrowDown: [0, 15] };

// The largest of 1, 2, 5, 10, 20 ... that is at most `limit`.
function roundBelow(limit) {
  const power = 10 ** Math.floor(Math.log10(limit));
  return power * [5, 2, 1].find((step) => step === 1 || step * power <= limit);
}

class Surface {
  // Null if the browser has no WebGL.
  static open(canvas, maps, scaleBar) {
    const gl = canvas.getContext("webgl", { preserveDrawingBuffer: true });
    return gl && gl.getExtension("OES_element_index_uint") ? new Surface(canvas, gl, maps, scaleBar) : null;
  }

  constructor(canvas, gl, maps, scaleBar) {
    Object.assign(this, { canvas, gl, maps, scaleBar, zoom: 1 });
    this.frameMolecule();
    this.compile();
    this.listen();
  }

  // Fill the view with the mean, from the side with z up, and with the part that changes most in front.
  frameMolecule() {
    const { mean, box, level, focus } = this.maps;
    const { positions } = contour(mean, box, level, () => 0);
    const vertices = Array.from({ length: positions.length / 3 }, (_, i) => positions.slice(3 * i, 3 * i + 3));
    if (!vertices.length) vertices.push([0, 0, 0], [box, box, box]);
    this.centre = [0, 1, 2].map((axis) => {
      const [low, high] = quantiles(
        vertices.map((vertex) => vertex[axis]),
        0.002,
        0.998,
      );
      return (low + high) / 2;
    });
    const distances = vertices.map((vertex) => Math.hypot(...vertex.map((value, axis) => value - this.centre[axis])));
    const ROOM_TO_MOVE = 1.2;
    this.radius = ROOM_TO_MOVE * Math.max(quantiles(distances, 0.995)[0], 1);
    const bearing = Math.atan2(focus[1] - this.centre[1], focus[0] - this.centre[0]);
    const [cos, sin] = [Math.cos(bearing), Math.sin(bearing)];
    this.axes = { right: [-sin, cos, 0], up: [0, 0, 1], near: [cos, sin, 0] }; // right-handed, so the hand is kept
    this.turn(0, 30);
  }

  compile() {
    const { gl } = this;
    this.program = gl.createProgram();
    for (const [kind, source] of [
      [gl.VERTEX_SHADER, VERTEX_SHADER],
      [gl.FRAGMENT_SHADER, FRAGMENT_SHADER],
    ]) {
      const shader = gl.createShader(kind);
      gl.shaderSource(shader, source);
      gl.compileShader(shader);
      gl.attachShader(this.program, shader);
    }
    gl.linkProgram(this.program);
    gl.useProgram(this.program);
    gl.enable(gl.DEPTH_TEST);
    gl.bindBuffer(gl.ELEMENT_ARRAY_BUFFER, gl.createBuffer());
    this.buffers = { position: gl.createBuffer(), normal: gl.createBuffer(), colour: gl.createBuffer() };
  }

  listen() {
    const { canvas } = this;
    let last = null;
    canvas.onpointerdown = (event) => {
      canvas.setPointerCapture(event.pointerId);
      last = event;
    };
    canvas.onpointerup = canvas.onpointercancel = () => (last = null);
    canvas.onpointermove = (event) => {
      if (!last) return;
      this.turn(event.clientX - last.clientX, event.clientY - last.clientY);
      last = event;
      this.draw();
    };
    canvas.onkeydown = (event) => {
      if (!KEY_TURNS[event.key]) return;
      event.preventDefault();
      this.turn(...KEY_TURNS[event.key]);
      this.draw();
    };
    // The wheel scrolls the page until the surface has been clicked. A touchpad's pinch comes with the control key.
    canvas.onwheel = (event) => {
      if (document.activeElement !== canvas && !event.ctrlKey) return;
      event.preventDefault();
      this.zoomBy(ZOOM_STEP ** clamp(-event.deltaY / 100, -1, 1));
    };
    canvas.addEventListener("webglcontextlost", (event) => event.preventDefault()); // asks for it back
    canvas.addEventListener("webglcontextrestored", () => {
      this.gl.getExtension("OES_element_index_uint");
      this.compile();
      if (this.shown) this.show(...this.shown);
    });
  }

  // As by a drag of so many pixels to the right and down.
  turn(across, down) {
    const rotate = (first, second, angle) => {
      const [a, b] = [this.axes[first], this.axes[second]];
      this.axes[first] = a.map((value, i) => Math.cos(angle) * value + Math.sin(angle) * b[i]);
      this.axes[second] = b.map((value, i) => Math.cos(angle) * value - Math.sin(angle) * a[i]);
    };
    rotate("right", "near", across * RADIANS_PER_PIXEL);
    rotate("near", "up", down * RADIANS_PER_PIXEL);
  }

  zoomBy(factor) {
    this.zoom = clamp(this.zoom * factor, 0.3, 10);
    this.draw();
  }

  show(map, level, paint) {
    const { gl } = this;
    this.shown = [map, level, paint];
    this.mesh = contour(map, this.maps.box, level, paint.share);
    const colour = new Float32Array(this.mesh.positions.length);
    this.mesh.shares.forEach((share, vertex) => colour.set(onRamp(paint.ramp, share), 3 * vertex));
    const attributes = { position: this.mesh.positions, normal: this.mesh.normals, colour: colour.map((c) => c / 255) };
    for (const [name, values] of Object.entries(attributes)) {
      const location = gl.getAttribLocation(this.program, name);
      gl.bindBuffer(gl.ARRAY_BUFFER, this.buffers[name]);
      gl.bufferData(gl.ARRAY_BUFFER, new Float32Array(values), gl.DYNAMIC_DRAW);
      gl.enableVertexAttribArray(location);
      gl.vertexAttribPointer(location, 3, gl.FLOAT, false, 0, 0);
    }
    gl.bufferData(gl.ELEMENT_ARRAY_BUFFER, new Uint32Array(this.mesh.triangles), gl.DYNAMIC_DRAW);
    this.draw();
  }

  draw() {
    const { gl, canvas, axes } = this;
    const { width, height } = fitCanvas(canvas);
    if (!this.mesh || !width) return;
    const pixelsPerVoxel = (this.zoom * Math.min(width, height)) / (2 * this.radius);
    const uniform = (name) => gl.getUniformLocation(this.program, name);
    const byColumns = [0, 1, 2].flatMap((i) => [axes.right[i], axes.up[i], axes.near[i]]);
    gl.uniformMatrix3fv(uniform("turn"), false, byColumns);
    gl.uniform3fv(uniform("centre"), this.centre);
    gl.uniform3f(uniform("scale"), (2 * pixelsPerVoxel) / width, (2 * pixelsPerVoxel) / height, -0.5 / this.maps.box);
    gl.uniform1f(uniform("radius"), this.radius);
    gl.viewport(0, 0, canvas.width, canvas.height);
    gl.clearColor(1, 1, 1, 1);
    gl.clear(gl.COLOR_BUFFER_BIT | gl.DEPTH_BUFFER_BIT);
    gl.drawElements(gl.TRIANGLES, this.mesh.triangles.length, gl.UNSIGNED_INT, 0);

    const pixelsPerAngstrom = pixelsPerVoxel / this.maps.pixelSize;
    const length = roundBelow(width / 5 / pixelsPerAngstrom);
    this.scaleBar.style.width = `${length * pixelsPerAngstrom}px`;
    this.scaleBar.textContent = `${length} Å`;
  }
}

// Give a canvas one pixel for each of the screen's. Returns its size in CSS pixels.
function fitCanvas(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const [across, down] = [width, height].map((size) => Math.round(size * devicePixelRatio));
  if (width && (canvas.width !== across || canvas.height !== down))
    Object.assign(canvas, { width: across, height: down });
  return { width, height };
}
