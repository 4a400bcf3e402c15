"""The atoms of a model that the explorer draws: one for each residue, joined along the chain."""

from dataclasses import dataclass

import gemmi
import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.user.atoms import AtomicModel

MOST_ATOMS = 12_000  # more would not keep up with the pointer
_TRACED = {("CA", "C"), ("P", "P")}  # names and elements, of proteins and nucleic acids. Calcium is "CA" too.
_LONGEST_LINK = 8  # angstroms: phosphates lie up to 7.5 apart, and anything longer is a gap in the chain
_LONGEST_NAME = 8  # characters of a chain's name


@dataclass(frozen=True)
class Backbone:
    rows: NDArray  # (m,) among the model's atoms
    joined: NDArray  # (m,) whether each is linked to the one before
    chains: NDArray  # (m,) from 0
    chain_names: list[str]
    step: int  # only every so many residues are drawn

    @classmethod
    def of(cls, model: AtomicModel) -> "Backbone":
        """A model with no backbone is drawn as loose atoms."""
        sites = list(model.structure[0].all())
        rows = np.flatnonzero([_is_traced(site) for site in sites])
        traced = len(rows) > 0
        if not traced:
            rows = np.arange(len(sites))
        names, chains = np.unique([sites[row].chain.name[:_LONGEST_NAME] for row in rows], return_inverse=True)
        lengths = np.linalg.norm(np.diff(model.positions[rows], axis=0), axis=1)
        breaks = (np.diff(chains) != 0) | (lengths > _LONGEST_LINK) | (not traced)
        stretches = np.r_[0, np.cumsum(breaks)]

        step = int(np.ceil(len(rows) / MOST_ATOMS))
        joined = np.r_[False, np.diff(stretches[::step]) == 0]
        drawn_chains, chains = np.unique(chains[::step], return_inverse=True)
        return cls(rows[::step], joined, chains, names[drawn_chains].tolist(), step)


def _is_traced(site: gemmi.CRA) -> bool:
    """Of alternative positions, the first."""
    atom = site.atom
    is_backbone = (atom.name, atom.element.name) in _TRACED
    return is_backbone and atom.altloc == site.residue[atom.name][0].altloc
