// Shaded shapes, drawn with WebGL.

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
    tint = colour / 255.0;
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

class Surface {
  // Null if the browser has no WebGL. `restored` is called when a context that was lost is back, and empty.
  static open(canvas, restored) {
    const gl = canvas.getContext("webgl", { preserveDrawingBuffer: true });
    return gl && gl.getExtension("OES_element_index_uint") ? new Surface(canvas, gl, restored) : null;
  }

  constructor(canvas, gl, restored) {
    Object.assign(this, { canvas, gl });
    this.compile();
    canvas.addEventListener("webglcontextlost", (event) => event.preventDefault()); // asks for it back
    canvas.addEventListener("webglcontextrestored", () => {
      gl.getExtension("OES_element_index_uint");
      this.compile();
      restored();
    });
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

  hold(shape) {
    const { gl } = this;
    this.shape = shape;
    const attributes = { position: shape.positions, normal: shape.normals, colour: shape.colours };
    for (const [name, values] of Object.entries(attributes)) {
      const location = gl.getAttribLocation(this.program, name);
      gl.bindBuffer(gl.ARRAY_BUFFER, this.buffers[name]);
      gl.bufferData(gl.ARRAY_BUFFER, new Float32Array(values), gl.DYNAMIC_DRAW);
      gl.enableVertexAttribArray(location);
      gl.vertexAttribPointer(location, 3, gl.FLOAT, false, 0, 0);
    }
    gl.bufferData(gl.ELEMENT_ARRAY_BUFFER, new Uint32Array(shape.triangles), gl.DYNAMIC_DRAW);
  }

  // `size` is as `fitCanvas` gives it.
  draw(camera, size) {
    const { gl } = this;
    const { right, up, near } = camera.axes;
    const pixels = camera.pixelsPerAngstrom(size);
    const uniform = (name) => gl.getUniformLocation(this.program, name);
    const byColumns = [0, 1, 2].flatMap((i) => [right[i], up[i], near[i]]);
    gl.uniformMatrix3fv(uniform("turn"), false, byColumns);
    gl.uniform3fv(uniform("centre"), camera.centre);
    gl.uniform3f(uniform("scale"), (2 * pixels) / size.width, (2 * pixels) / size.height, -1 / camera.depth);
    gl.uniform1f(uniform("radius"), camera.radius);
    gl.viewport(0, 0, gl.drawingBufferWidth, gl.drawingBufferHeight);
    gl.clearColor(1, 1, 1, 1);
    gl.clear(gl.COLOR_BUFFER_BIT | gl.DEPTH_BUFFER_BIT);
    gl.drawElements(gl.TRIANGLES, this.shape.triangles.length, gl.UNSIGNED_INT, 0);
  }
}
