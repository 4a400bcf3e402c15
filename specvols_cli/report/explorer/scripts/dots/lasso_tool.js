// The lasso that is drawn, those before it, and their buttons.

class LassoTool {
  // `changed` is called when there is another lasso, or none.
  constructor(particles, { job, result, savable, changed }) {
    Object.assign(this, { particles, job, result, savable, changed });
    this.history = []; // the parts of each lasso so far; none where it was cleared
    for (const mode of ["lasso", "add"]) byId(mode).onclick = () => this.arm(this.armed === mode ? null : mode);
    byId("undo").onclick = () => this.change(this.history.slice(0, -1));
    byId("clear").onclick = () => this.change([...this.history, []]);
    byId("save").onclick = () => this.lasso.save();
    this.state = [];
  }

  get state() {
    return this.history;
  }

  set state(history) {
    const parts = history.at(-1) ?? [];
    this.history = history;
    this.lasso = parts.length ? new Lasso(this.particles, parts, this.result) : null;
    this.arm(null);
    this.describe();
  }

  change(history) {
    this.state = history;
    this.changed();
  }

  // A finger scrolls the page, unless it has been armed to draw a new "lasso", or to "add" to the one there is.
  arm(mode) {
    this.armed = mode;
    byId("cloud").classList.toggle("lassoing", Boolean(mode));
    byId("lasso-hint").hidden = !mode;
    for (const id of ["lasso", "add"]) byId(id).setAttribute("aria-pressed", id === mode);
  }

  // An outline around no dot was a slip of the hand, and leaves things as they are.
  draw(part, adding) {
    if (!new Lasso(this.particles, [part], this.result).members.length) return;
    const kept = this.lasso && (adding || this.armed === "add") ? this.lasso.parts : [];
    this.change([...this.history, [...kept, part]]);
  }

  describe() {
    const { lasso } = this;
    const savable = lasso && this.savable;
    byId("save").hidden = !savable;
    byId("add").disabled = byId("clear").disabled = byId("show-lasso").disabled = !lasso;
    byId("undo").disabled = !this.history.length;
    byId("instructions").hidden = Boolean(lasso);
    const advice = savable ? " Save the selection, copy it to the job's folder, and run there:" : "";
    setText("count", lasso && lasso.describe() + advice);
    const command = savable ? `specvols select ${this.job} --selection ${lasso.name}.json -o ${lasso.name}.star` : null;
    setText("select-command", command);
  }
}
