// Playing the main motion, and saving it as a movie.

const FRAME_MILLISECONDS = 110;

class Player {
  // `show(index)` shows a frame, `busy()` says whether the last one is still to be drawn, and `picture(index)` gives one.
  constructor(movie, { onlyNoise, show, busy, picture }) {
    Object.assign(this, { movie, show, busy, picture });
    byId("movie-control").hidden = !movie;
    byId("save-movie").hidden = !movie || !movieType();
    if (!movie) return;
    // A loop goes round, and an open path there and back.
    const forwards = [...movie.frames.keys()];
    this.round = movie.closed ? forwards : [...forwards, ...forwards.slice(1, -1).reverse()];
    if (onlyNoise) byId("play-label").textContent = "Play (only noise)";
    byId("frame").max = movie.frames.length;
    byId("frame").oninput = () => {
      this.pause();
      show(byId("frame").value - 1);
    };
    byId("play").onclick = () => (this.timer ? this.pause() : this.play());
    byId("save-movie").onclick = () => this.save();
  }

  play() {
    let step = byId("frame").value - 1;
    this.timer = setInterval(() => {
      if (this.busy()) return;
      step = (step + 1) % this.round.length;
      this.show(this.round[step]);
    }, FRAME_MILLISECONDS);
    byId("play").classList.add("second");
  }

  pause() {
    clearInterval(this.timer);
    this.timer = null;
    byId("play").classList.remove("second");
  }

  async save() {
    const button = byId("save-movie");
    const setBusy = (busy) => (button.disabled = button.classList.toggle("second", busy));
    this.pause();
    setBusy(true);
    setText("movie-failed", null);
    try {
      const pictures = [];
      for (const index of this.movie.frames.keys()) {
        await delay(0); // the page goes on answering
        pictures.push(this.picture(index));
      }
      const inOrder = this.round.map((index) => pictures[index]);
      await saveMovie(inOrder, FRAME_MILLISECONDS, "motion");
    } catch (error) {
      const remedy = "`specvols movie` writes one, and its maps.";
      setText("movie-failed", `This browser could not record the movie (${error.message}). ${remedy}`);
    } finally {
      setBusy(false);
    }
  }
}
