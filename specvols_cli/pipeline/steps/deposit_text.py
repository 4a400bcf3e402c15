"""What a paper says of a deposit: the table of data processing, and a paragraph for the methods."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from specvols_cli import __version__
from specvols_cli.analysis.quality import CONE_DEGREES, MODEL_THRESHOLD
from specvols_cli.analysis.resolution import THRESHOLD
from specvols_cli.analysis.sharpening import GUINIER_FROM
from specvols_cli.formats.jobs.deposits import DepositedMap
from specvols_cli.imaging.acquisition import CTF_COLUMNS, Acquisition
from specvols_cli.pipeline.options.deposit import DepositOptions
from specvols_cli.pipeline.session import Session
from specvols_cli.pipeline.tools.atoms import best_mover
from specvols_cli.runtime import words

_DEFOCUS_RANGE = (0.01, 0.99)  # of the images
_UNKNOWN = ""  # a particle file does not say it
_SOURCES = {
    "particles": "the half-maps were reconstructed from the map's own particles alone",
    "lent": (
        "each half-set's consensus map, reconstructed from all its particles with their deformations undone, was "
        "warped to the state's mean conformation by that half-set's own deformation fields, and whatever the state's "
        "own particles showed beyond that model was added where it stood above the noise; such maps share particles, "
        "and are not independent of one another"
    ),
    "canonical": "the half-maps were reconstructed from all particles with each one's deformation undone",
    "bodies": (
        "rigid bodies were aligned in each particle and reconstructed separately, and their half-maps were joined "
        "into a composite"
    ),
}


def _span(ends: list[float] | NDArray, digits: int = 1) -> str:
    return f"{ends[0]:.{digits}f} to {ends[1]:.{digits}f}"


def _subject(some: list[DepositedMap], every: list[DepositedMap]) -> str:
    if len(some) == len(every):
        return "For each map" if len(every) > 1 else "For this map"
    return f"For state{'s' * (len(some) > 1)} {', '.join(str(deposited.number) for deposited in some)}"


@dataclass(frozen=True)
class Writer:
    session: Session
    options: DepositOptions
    acquisition: Acquisition  # with the poses and defoci of the maps
    is_refined: bool  # whether those differ from the input's
    fitted_resolution: float | None  # as in `Deposit`

    @property
    def _with_states(self) -> bool:
        return bool(self.options.landscape or self.options.states)

    @property
    def _symmetry(self) -> str:
        """That by which the particles were expanded."""
        return str(self.session.mean.record.parameters.get("sym") or "C1").upper()

    @property
    def _molecules(self) -> int:
        return len(np.unique(self.acquisition.image))

    def table(self, maps: list[DepositedMap], members: list[NDArray]) -> list[list[str]]:
        """A heading, and a row for each item. Each map has a column, and `members` (n,) are its particles."""
        columns = [self._column(deposited, rows) for deposited, rows in zip(maps, members, strict=True)]
        heading = ["Item", *(f"State {deposited.number}" for deposited in maps)]
        return [heading, *([item, *(column[item] for column in columns)] for item in columns[0])]

    def _column(self, deposited: DepositedMap, members: NDArray) -> dict[str, str]:
        mean = self.session.mean
        voltages = defoci = _UNKNOWN
        if self.acquisition.ctf is not None:
            ctf = self.acquisition.ctf[members[self.acquisition.owner]]
            voltages = ", ".join(f"{voltage:g}" for voltage in np.unique(ctf[:, CTF_COLUMNS.index("voltage")]))
            defoci = _span(np.quantile(ctf[:, :2].mean(1), _DEFOCUS_RANGE) / 1e4)
        is_expanded = self._with_states and self._symmetry != "C1"
        column = {
            "Magnification": _UNKNOWN,
            "Voltage (kV)": voltages,
            "Electron exposure (e/Å²)": _UNKNOWN,
            "Defocus range (µm)": defoci,
            "Pixel size (Å)": f"{mean.pixel_size:.4g}",
            "Box (pixels)": str(mean.box),
            "Symmetry imposed": f"C1, after expansion by {self._symmetry}" if is_expanded else self._symmetry,
            "Initial particle images (no.)": _UNKNOWN,
            "Particles analysed (no.)": str(self._molecules),
            "Final particle images (no.)": str(deposited.particles),
            "Particles that inform the map": "its own" if deposited.source == "particles" else "all",
            "Map resolution (Å)": words.resolution(deposited.resolution, mean.pixel_size).replace(" Å", ""),
            "FSC threshold": str(THRESHOLD),
            "Map resolution range (Å)": _span(deposited.local_range),
            "Resolution by direction (Å)": _span(deposited.directional_range),
            "Map sharpening B factor (Å²)": "none" if deposited.b_factor is None else f"{deposited.b_factor:.0f}",
        }
        if deposited.model_resolution:
            column["Model resolution (Å)"] = f"{deposited.model_resolution:.1f}"
            column["Model FSC threshold"] = str(MODEL_THRESHOLD)
        return column

    def methods(self, maps: list[DepositedMap], has_parts: bool) -> str:
        sentences = [*self._origin(), *self._reconstruction(maps), *self._independence(maps), *self._finishing(maps)]
        if has_parts:
            sentences.append("Rigid parts and their movements were fitted to each state's expected average map.")
        if self.options.atoms:
            sentences.append(self._atoms(len(maps), has_parts))
        return " ".join(sentences)

    def _origin(self) -> list[str]:
        mean = self.session.mean
        kind = "tilt series of particles" if self.session.particles.tilts else "particles"
        sentences = [
            f"{self._molecules:,} {kind} from a consensus refinement were analysed with specvols {__version__}, in a "
            f"box of {mean.box} pixels of {mean.pixel_size:.4g} Å."
        ]
        if self._symmetry != "C1":
            sentences.append(f"They were expanded by {self._symmetry} symmetry, with all copies in one half-set.")
        included = len(np.unique(self.acquisition.image[~self.session.job.excluded()]))
        if excluded := self._molecules - included:
            sentences.append(f"{excluded:,} of them {'was' if excluded == 1 else 'were'} excluded.")
        if self.is_refined:
            sentences.append("Poses were refined locally, each half-set against the other's map.")
        if self.options.landscape:
            sentences.append(
                "Conformations were described by Laplacian spectral volumes (Moscovich et al., 2020), their "
                "populations were fitted to the images by likelihood, and each particle was given to its likeliest "
                "state."
            )
        elif self.options.states:
            sentences.append("The particles were divided into states by K-means on their conformational coordinates.")
        return sentences

    def _reconstruction(self, maps: list[DepositedMap]) -> list[str]:
        by_source = {source: [one for one in maps if one.source == source] for source in _SOURCES}
        return [f"{_subject(some, maps)}, {_SOURCES[source]}." for source, some in by_source.items() if some]

    def _independence(self, maps: list[DepositedMap]) -> list[str]:
        if self.fitted_resolution is None:
            return []
        sentences = [f"No pose or conformation was fitted here to frequencies beyond {self.fitted_resolution:.1f} Å."]
        if within := [deposited for deposited in maps if not deposited.independent]:
            sentences.append(f"{_subject(within, maps)}, the resolution is not clearly beyond that limit.")
        sentences.append(
            "Up to that limit, the noise that each half-set had taken over from the other was measured by "
            "comparing the difference of the half-maps with differences of quarter-sets."
        )
        if corrected := [deposited for deposited in maps if deposited.shared_noise]:
            sentences.append(
                f"{_subject(corrected, maps)}, it was removed by scaling up the difference of the half-maps within "
                "the mask, which leaves their average unchanged."
            )
        else:
            sentences.append("None was significant.")
        return sentences

    def _finishing(self, maps: list[DepositedMap]) -> list[str]:
        resolutions = ", ".join(f"{deposited.resolution:.1f}" for deposited in maps)
        sentences = [
            f"The resolution ({resolutions} Å) is that at which the FSC of the half-maps falls to {THRESHOLD}, within "
            "a soft mask whose effect was removed by phase randomisation.",
            f"It was also measured in cones of {CONE_DEGREES}° half-angle, and locally in Gaussian windows.",
            "Maps were weighted by their FSC, and low-pass filtered at their overall or local resolution.",
        ]
        pixel_size = self.session.mean.pixel_size
        if capped := [deposited for deposited in maps if words.is_nyquist(deposited.resolution, pixel_size)]:
            sentences.append(f"{_subject(capped, maps)}, the resolution is the Nyquist limit of the pixels.")
        if sharpened := [deposited for deposited in maps if deposited.b_factor]:
            factors = ", ".join(f"{deposited.b_factor:.0f}" for deposited in sharpened)
            sentences.append(
                f"{_subject(sharpened, maps)}, a B-factor ({factors} Å²) was fitted to the Guinier plot beyond "
                f"{GUINIER_FROM:g} Å, and applied."
            )
        return sentences

    def _atoms(self, map_count: int, has_parts: bool) -> str:
        if map_count > 1 and best_mover(self.session.job):
            return "The atomic model was moved into each state by the fitted motion, without further refinement."
        if has_parts:
            return "The atomic model was moved into each state with those parts, without further refinement."
        return "The atomic model was compared with each map as it was given."
