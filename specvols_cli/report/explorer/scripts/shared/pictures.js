// Pictures and movies to save.

const PICTURE_WIDTH = 600; // in CSS pixels, by which lines and letters are measured whatever the screen
const PRINT_PIXELS = 2400; // 20 cm at 300 dots per inch
const MOVIE_PIXELS = 1080;
const MOVIE_BITS_PER_SECOND = 12e6;
const MOVIE_TYPES = ["video/mp4;codecs=avc1", "video/webm;codecs=vp8", "video/mp4"]; // MP4 suits slides best

// The size, as for `fitCanvas`, of a picture that has this many pixels across and the shape of a canvas on the screen.
function pictureSize(canvas, pixels) {
  const height = Math.round((PICTURE_WIDTH * canvas.clientHeight) / canvas.clientWidth);
  return { width: PICTURE_WIDTH, height, ratio: pixels / PICTURE_WIDTH };
}

// A white canvas with what `draw(pen)` draws, down to this height, and the legend below.
function composed(pixels, height, legend, draw) {
  const ratio = pixels / PICTURE_WIDTH;
  const layout = laidOut(legend, PICTURE_WIDTH);
  const evenHeight = 2 * Math.ceil((ratio * (height + layout.height)) / 2); // as movies need
  const canvas = create("canvas", { width: pixels, height: evenHeight });
  const pen = canvas.getContext("2d");
  Object.assign(pen, { fillStyle: "#fff" }).fillRect(0, 0, canvas.width, canvas.height);
  pen.scale(ratio, ratio);
  draw(pen);
  pen.translate(0, height);
  drawLegend(pen, layout);
  return canvas;
}

function savePicture(panel, name) {
  panel.picture(PRINT_PIXELS).toBlob((blob) => download(blob, `${name}.png`));
}

const delay = (milliseconds) => new Promise((resume) => setTimeout(resume, milliseconds));

// Undefined if the browser can record none.
const movieType = () => MOVIE_TYPES.find((type) => window.MediaRecorder?.isTypeSupported(type));

// A browser records as time passes, so the pictures are drawn beforehand.
async function saveMovie(pictures, milliseconds, name) {
  const screen = create("canvas", { width: pictures[0].width, height: pictures[0].height });
  const pen = screen.getContext("2d");
  const stream = screen.captureStream();
  const type = movieType();
  const recorder = new MediaRecorder(stream, { mimeType: type, videoBitsPerSecond: MOVIE_BITS_PER_SECOND });
  const chunks = [];
  recorder.ondataavailable = (event) => chunks.push(event.data);
  const stopped = new Promise((resume) => (recorder.onstop = resume));
  recorder.start();
  for (const picture of [...pictures, pictures.at(-1)]) {
    pen.drawImage(picture, 0, 0); // the last comes twice, or it would last no time
    await delay(milliseconds);
  }
  recorder.stop();
  await stopped;
  stream.getTracks().forEach((track) => track.stop());
  const movie = new Blob(chunks, { type });
  if (!movie.size) throw new Error("nothing was recorded");
  download(movie, `${name}.${type.includes("mp4") ? "mp4" : "webm"}`);
}
