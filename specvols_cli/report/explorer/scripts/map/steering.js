// Turning, panning and zooming with a mouse, the keys, or fingers.

const KEY_DRAGS = { ArrowLeft: [-15, 0], ArrowRight: [15, 0], ArrowUp: [0, -15], ArrowDown: [0, 15] }; // in pixels
const WHEEL_NOTCH = 100; // pixels, for one step of the zoom

// `changed` is called whenever the camera has.
function steer(canvas, camera, changed) {
  const pressed = new Map(); // where each pointer that is down was last seen
  const pan = (across, down) => camera.pan(across, down, canvas.getBoundingClientRect());

  canvas.onpointerdown = (event) => {
    canvas.setPointerCapture(event.pointerId);
    pressed.set(event.pointerId, [event.clientX, event.clientY]);
  };
  canvas.onpointerup = canvas.onpointercancel = (event) => pressed.delete(event.pointerId);
  canvas.oncontextmenu = (event) => event.preventDefault(); // the right button pans

  canvas.onpointermove = (event) => {
    const before = pressed.get(event.pointerId);
    if (!before) return;
    const now = [event.clientX, event.clientY];
    const across = now[0] - before[0];
    const down = now[1] - before[1];
    pressed.set(event.pointerId, now);
    const otherFinger = [...pressed.values()].find((place) => place !== now);
    if (otherFinger) {
      camera.zoomBy((pixelsApart(now, otherFinger) || 1) / (pixelsApart(before, otherFinger) || 1));
      pan(across / 2, down / 2); // as the point between the fingers moves
    } else if (event.shiftKey || event.buttons > 1) {
      pan(across, down);
    } else {
      camera.turn(across, down);
    }
    changed();
  };

  canvas.onkeydown = (event) => {
    const drag = KEY_DRAGS[event.key];
    if (!drag || event.altKey || event.metaKey) return;
    event.preventDefault();
    if (event.shiftKey) pan(...drag);
    else camera.turn(...drag);
    changed();
  };

  // The wheel scrolls the page until the surface has been clicked. A touchpad's pinch comes with the control key.
  canvas.onwheel = (event) => {
    if (document.activeElement !== canvas && !event.ctrlKey) return;
    event.preventDefault();
    camera.zoomBy(ZOOM_STEP ** clamp(-event.deltaY / WHEEL_NOTCH, -1, 1));
    changed();
  };
}
