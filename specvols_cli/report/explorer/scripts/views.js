// A view is a map to show: its `weights` and a `caption`; perhaps the `members` or the `place` to mark among the dots,
// the `only` dots that keep their colour, and a `command` for the user to copy.
// Its `name` has a `kind` and what else it takes to make the view again, such as an `index`.

class Views {
  // `lasso` is a function that gives the present one.
  constructor({ job, maps, particles, movie, states, nodes, lasso }) {
    Object.assign(this, { job, maps, particles, movie, states, nodes, presentLasso: lasso });
  }

  named(name) {
    return { ...this[name.kind](name), name };
  }

  mean() {
    return { weights: this.maps.meanWeights, caption: "the mean of all particles." };
  }

  frame({ index }) {
    const { frames, inGap } = this.movie;
    const place = frames[index];
    const blend = inGap[index] ? " No particle lies here: this map is only a blend of its neighbours." : "";
    return { weights: place.weights, place, caption: `frame ${index + 1} of ${frames.length}.${blend}` };
  }

  state({ index }) {
    const place = this.states[index];
    return { weights: place.weights, place, caption: place.caption, command: place.command };
  }

  node({ index }) {
    const place = this.nodes.place(index);
    const energy = `${this.nodes.energies[index].toFixed(1)} ± ${this.nodes.errors[index].toFixed(1)} kT`;
    const caption = `the ringed place of the landscape, at a free energy of ${energy}.`;
    return { weights: place.weights, place, caption };
  }

  particle({ index }) {
    const place = this.particles.place(index);
    const row = this.particles.rows[index];
    const command = `specvols reconstruct ${this.job} --rows ${row} -o maps`;
    return {
      weights: place.weights,
      place,
      caption: `the particle in row ${row}. To write its map, run in the job's folder:`,
      command,
    };
  }

  around({ members }) {
    const caption = `the average of the ${members.length} particles marked in black.`;
    return { weights: this.particles.averageWeights(members), members, caption };
  }

  condition({ index }) {
    const { values, labels } = this.particles.colourings.find(({ kind }) => kind === "condition");
    const only = [...values.keys()].filter((particle) => values[particle] === index);
    const caption = `the average of the particles of ${labels[index]}, as far as the motions found account for it.`;
    return { weights: this.particles.averageWeights(only), only, caption };
  }

  lasso() {
    const weights = this.particles.averageWeights(this.presentLasso().members);
    return { weights, caption: "the average of the particles inside the lasso." };
  }
}
