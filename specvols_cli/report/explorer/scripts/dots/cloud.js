// The particles as dots on two axes, with the movie's path, the states and the lasso over them.

const MARGIN = { left: 52, right: 10, top: 10, bottom: 40 };
const PATH_RED = "#d6402b";
const NUMBER_WIDTH = 20;
const CROWDING_CELLS = 40; // along each axis

// In pixels. Rare places are drawn smaller, so that they do not clutter the common ones.
const nodeRadius = (energy) => 3 + 9 * Math.exp(-energy / 2);

// What an axis shows: all the values, unless a few strays would squeeze the rest.
function axisRange(values) {
  const [least, low, high, most] = quantiles(values, 0, 0.002, 0.998, 1);
  const span = high - low || most - least || 1;
  return [Math.max(least, low - span / 2) - span / 20, Math.min(most, high + span / 2) + span / 20];
}

function ticks([low, high]) {
  const step = roundBelow((high - low) / 3);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) =>
    Number(((first + i) * step).toPrecision(6)),
  );
}

class Cloud {
  constructor(canvas, particles, movie, states) {
    Object.assign(this, { canvas, particles, movie, states });
    this.dots = document.createElement("canvas"); // drawn once, since only what lies over them follows the pointer
  }

  setAxes(axes) {
    this.axes = axes;
    this.values = axes.map((axis) => this.particles.along(axis));
    this.ranges = this.values.map(axisRange);
  }

  // The plot's edges in CSS pixels, as [at the low value, at the high value] for each axis.
  get edges() {
    return [
      [MARGIN.left, this.size.width - MARGIN.right],
      [this.size.height - MARGIN.bottom, MARGIN.top],
    ];
  }

  toPixels(position) {
    return this.edges.map(
      ([from, to], i) =>
        from + ((position[i] - this.ranges[i][0]) / (this.ranges[i][1] - this.ranges[i][0])) * (to - from),
    );
  }

  fromPixels(pixel) {
    return this.edges.map(
      ([from, to], i) =>
        this.ranges[i][0] + ((pixel[i] - from) / (to - from)) * (this.ranges[i][1] - this.ranges[i][0]),
    );
  }

  pixelOf(place) {
    return this.toPixels(this.axes.map((axis) => positionOn(axis, place)));
  }

  // The particles whose dots are nearest to a pixel.
  nearest([x, y], count) {
    const squares = Float64Array.from(this.pixels, (dot) => (dot[0] - x) ** 2 + (dot[1] - y) ** 2);
    const reach = squares.slice().sort()[count - 1];
    const found = [...squares.keys()].filter((index) => squares[index] <= reach);
    return found.sort((a, b) => squares[a] - squares[b]).slice(0, count);
  }

  // For each dot, how many lie around it.
  crowding() {
    const side = CROWDING_CELLS + 2;
    const cellAlong = (i, index) => {
      const [low, high] = this.ranges[i];
      return clamp(Math.ceil((CROWDING_CELLS * (this.values[i][index] - low)) / (high - low)), 1, CROWDING_CELLS);
    };
    const cells = Array.from(this.particles.rows, (_, index) => cellAlong(0, index) + side * cellAlong(1, index));
    const counts = new Float64Array(side * side);
    for (const cell of cells) {
      for (const up of [-1, 0, 1]) {
        for (const across of [-1, 0, 1])
          counts[cell + across + side * up] += (2 - Math.abs(up)) * (2 - Math.abs(across));
      }
    }
    return cells.map((cell) => counts[cell]);
  }

  // `selected`, if given, holds the only particles that keep their colour. `size` is as `fitCanvas` gives it.
  drawDots(colourOf, selected, size) {
    this.size = size;
    Object.assign(this.dots, { width: this.canvas.width, height: this.canvas.height });
    this.pixels = Array.from(this.values[0], (x, index) => this.toPixels([x, this.values[1][index]]));
    const pen = this.dots.getContext("2d");
    pen.scale(this.size.ratio, this.size.ratio);
    this.drawAxes(pen);
    const [[left, right], [bottom, top]] = this.edges;
    pen.beginPath();
    pen.rect(left, top, right - left, bottom - top);
    pen.clip();
    pen.globalAlpha = 0.8;
    const side = clamp(0.5 * Math.sqrt(((right - left) * (bottom - top)) / this.pixels.length), 1.5, 4);
    const dot = (index, style) => {
      pen.fillStyle = style;
      pen.fillRect(this.pixels[index][0] - side / 2, this.pixels[index][1] - side / 2, side, side);
    };
    if (selected) this.pixels.forEach((_, index) => dot(index, "#d9dde1"));
    for (const index of selected ?? this.pixels.keys()) dot(index, css(colourOf(index)));
  }

  // Discs over the dots, with the most populated on top.
  drawNodes(nodes, colourOf) {
    const pen = this.dots.getContext("2d");
    pen.globalAlpha = 1;
    this.nodePixels = Array.from(nodes.energies, (_, index) => this.pixelOf(nodes.place(index)));
    this.nodeRadii = nodes.energies.map(nodeRadius);
    for (let index = nodes.count - 1; index >= 0; index--) {
      pen.fillStyle = css(colourOf(index));
      pen.beginPath();
      pen.arc(...this.nodePixels[index], this.nodeRadii[index], 0, 2 * Math.PI);
      pen.fill();
    }
  }

  // The one whose disc is seen at a pixel, or else the nearest.
  nodeAt([x, y]) {
    const distances = this.nodePixels.map((node, i) =>
      Math.max(Math.hypot(node[0] - x, node[1] - y) - this.nodeRadii[i], 0),
    );
    return distances.indexOf(Math.min(...distances));
  }

  drawAxes(pen) {
    const [[left, right], [bottom, top]] = this.edges;
    const [across, up] = this.axes.map((axis) => this.particles.axes[axis]);
    Object.assign(pen, {
      font: `12px ${FONT}`,
      fillStyle: "#56606b",
      strokeStyle: "#9aa5b0",
      textAlign: "center",
    });
    this.trace(
      pen,
      [
        [left, top],
        [left, bottom],
        [right, bottom],
      ],
      false,
    );
    pen.stroke();
    for (const tick of ticks(this.ranges[0])) pen.fillText(tick, this.toPixels([tick, 0])[0], bottom + 15);
    pen.fillText(across, (left + right) / 2, bottom + 32);
    pen.save();
    pen.rotate(-Math.PI / 2);
    pen.fillText(up, -(top + bottom) / 2, 14);
    pen.restore();
    pen.textAlign = "right";
    for (const tick of ticks(this.ranges[1])) pen.fillText(tick, left - 4, this.toPixels([0, tick])[1] + 4, left - 22);
  }

  // `marks` may have the `members` and the `place` whose map is shown; `outlines` are on the present axes.
  draw(marks, outlines) {
    if (!this.size.width) return;
    const pen = this.canvas.getContext("2d");
    pen.resetTransform();
    pen.clearRect(0, 0, this.canvas.width, this.canvas.height);
    pen.drawImage(this.dots, 0, 0);
    pen.scale(this.size.ratio, this.size.ratio);
    pen.lineJoin = "round";
    if (this.movie)
      this.stroke(
        pen,
        this.movie.frames.map((frame) => this.pixelOf(frame)),
        this.movie.closed,
        PATH_RED,
      );
    for (const [style, side] of [
      ["#fff", 7],
      [INK, 3],
    ]) {
      pen.fillStyle = style;
      for (const [x, y] of (marks.members ?? []).map((index) => this.pixels[index]))
        pen.fillRect(x - side / 2, y - side / 2, side, side);
    }
    for (const outline of outlines) {
      const corners = outline.map((corner) => this.toPixels(corner));
      this.stroke(pen, corners, true, INK);
    }
    this.numberStates(pen);
    if (marks.place) {
      pen.beginPath();
      pen.arc(...this.pixelOf(marks.place), 10, 0, 2 * Math.PI);
      this.outlined(pen, INK);
    }
  }

  // Each state's `index` and `pixel`. A number that would run into a larger state's is left out.
  stateNumbers() {
    const numbers = [];
    this.states.forEach((state, index) => {
      const pixel = this.pixelOf(state);
      if (!numbers.some((other) => pixelsApart(other.pixel, pixel) < NUMBER_WIDTH)) numbers.push({ index, pixel });
    });
    return numbers;
  }

  // The state whose number is seen at a pixel, if any.
  stateAt(pixel) {
    return this.stateNumbers().find((number) => pixelsApart(number.pixel, pixel) < NUMBER_WIDTH / 2)?.index;
  }

  numberStates(pen) {
    Object.assign(pen, { font: `bold 13px ${FONT}`, textAlign: "center", textBaseline: "middle" });
    Object.assign(pen, { strokeStyle: "#fff", fillStyle: INK, lineWidth: 4 });
    for (const { index, pixel } of this.stateNumbers()) {
      pen.strokeText(index + 1, ...pixel);
      pen.fillText(index + 1, ...pixel);
    }
  }

  trace(pen, pixels, closed) {
    pen.beginPath();
    for (const pixel of pixels) pen.lineTo(...pixel);
    if (closed) pen.closePath();
  }

  stroke(pen, pixels, closed, style) {
    this.trace(pen, pixels, closed);
    this.outlined(pen, style);
  }

  // A white edge keeps a line visible on dots of any colour.
  outlined(pen, style) {
    Object.assign(pen, { strokeStyle: "#fff", lineWidth: 4 }).stroke();
    Object.assign(pen, { strokeStyle: style, lineWidth: 2 }).stroke();
  }
}
