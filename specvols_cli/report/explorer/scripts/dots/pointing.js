// The pointer among the dots: moving shows a map, a click keeps it, and a drag draws a lasso.

const CLICK_PIXELS = 12; // a press that stays this near to where it began is a click
const CORNER_PIXELS = 3; // between the corners of a lasso

// `on` has what to do: `hover(pixel)`, `leave()`, `click(pixel)`, `stroke(pixels)` as one grows or with null at its end,
// and `lasso(pixels, adding)`.
function followPointer(canvas, on) {
  let trail = null;
  const isStroke = () => trail?.some((pixel) => pixelsApart(pixel, trail[0]) > CLICK_PIXELS);
  const pixelOf = (event) => {
    const { left, top } = canvas.getBoundingClientRect();
    return [event.clientX - left, event.clientY - top];
  };
  const end = () => {
    trail = null;
    on.stroke(null);
  };
  const draws = (event) => event.pointerType !== "touch" || canvas.classList.contains("lassoing");
  const counts = (event) => event.button === 0 && event.isPrimary;

  canvas.onpointerdown = (event) => {
    if (!counts(event)) return;
    canvas.setPointerCapture(event.pointerId);
    if (draws(event)) trail = [pixelOf(event)];
  };
  canvas.onpointermove = (event) => {
    if (!event.isPrimary) return;
    const pixel = pixelOf(event);
    if (!trail) return on.hover(pixel);
    if (pixelsApart(pixel, trail.at(-1)) < CORNER_PIXELS) return;
    trail.push(pixel);
    if (isStroke()) on.stroke(trail);
  };
  canvas.onpointerup = (event) => {
    if (!counts(event)) return;
    if (isStroke()) on.lasso(trail, event.shiftKey);
    else on.click(pixelOf(event));
    end();
  };
  canvas.onpointerleave = canvas.onpointercancel = (event) => {
    if (!event.isPrimary) return;
    end();
    on.leave();
  };
}
