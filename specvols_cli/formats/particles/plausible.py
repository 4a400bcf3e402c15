"""What each number in a particle file may be, and what happens to those that are not.

A few wild cells cost only their own rows. Many mean a wrong unit or a wrong column, and are refused.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from specvols_cli.imaging.acquisition import CTF_COLUMNS, Acquisition
from specvols_cli.runtime.errors import InputError

_MOST_WILD = 0.05  # of a column's cells
_OUTLYING_FACTOR = 10  # no image is this much stronger or weaker than the typical one
_ENOUGH_ROWS = 50  # to tell a unit by the span of a column


@dataclass(frozen=True)
class Range:
    low: float
    high: float
    unit: str = ""

    def holds(self, values: NDArray) -> NDArray:
        return (values >= self.low) & (values <= self.high)

    def __str__(self) -> str:
        return f"a number from {self.low:g} to {self.high:g} {self.unit}".rstrip()


ANGLE = Range(-1e4, 1e4, "degrees")
DEFOCUS = Range(-2e5, 2e5, "angstroms")
VOLTAGE = Range(10, 5000, "kV")
SPHERICAL_ABERRATION = Range(-100, 100, "mm")  # refinement can move it far from the lens's own
AMPLITUDE_CONTRAST = Range(0, 1, "(a fraction)")
B_FACTOR = Range(-1e4, 1e4, "square angstroms")
PIXEL_SIZE = Range(0.05, 999, "(the pixel size in angstroms)")
BEAM_TILT = Range(-100, 100, "milliradians")
LENGTH = Range(-1e6, 1e6)
DOSE = Range(0, 1e4, "electrons per square angstrom")
FLAG = Range(0, 1)
COUNT = Range(0, 1e9)
FACTOR = Range(0, 1e6)


class Screen:
    """Collects, row by row, the reasons why a table's rows cannot be used."""

    def __init__(
        self, count: int, where: Callable[[int], str], text: Callable[[str, int], str | None] | None = None,
        strict: bool = False,
    ) -> None:  # fmt: skip
        """`text` gives a cell as it is written. A `strict` table has no row to spare."""
        self.where = where
        self._text = text
        self._strict = strict
        self._reasons = np.full(count, "", object)

    @property
    def reasons(self) -> NDArray | None:
        return self._reasons if self._reasons.any() else None

    def keep(self, label: str, values: NDArray, good: NDArray, expected: object) -> NDArray:
        """The values (rows, ...), with a harmless one, another row's, wherever they are not `good`."""
        wild = np.flatnonzero(~good.reshape(len(values), -1).all(1))
        if not len(wild):
            return values
        if self._strict or len(wild) > _MOST_WILD * len(values):
            others = f" So are {len(wild) - 1:,} more rows." if len(wild) > 1 else ""
            raise InputError(
                f"{self.where(wild[0])}: {self._fault(label, values, wild[0], expected)}.{others} "
                f"Correct {'the column and its unit' if others else 'or delete the row'}."
            )
        for row in wild.tolist():
            self._reasons[row] = self._reasons[row] or self._fault(label, values, row, expected)
        values = values.copy()
        values[wild] = values[np.setdiff1d(np.arange(len(wild) + 1), wild)[0]]
        return values

    def _fault(self, label: str, values: NDArray, row: int, expected: object) -> str:
        written = self._text(label, row) if self._text else None
        shown = ", ".join(f"{value:g}" for value in np.ravel(values[row])) if written is None else repr(written[:40])
        return f"{label} is {shown}, not {expected}"

    def within(self, label: str, values: NDArray, allowed: Range) -> NDArray:
        return self.keep(label, values, allowed.holds(values), allowed)

    def factors(self, label: str, values: NDArray, warnings: list[str], weakest: float | None = None) -> NDArray:
        """Positive factors near each other. A column of zeros was never filled in, and counts as ones."""
        if not values.any():
            warnings.append(f"{label} is 0 in every row, so it is taken as 1.")
            return np.ones(len(values))
        typical = float(np.median(values[values > 0]))
        low = typical / _OUTLYING_FACTOR if weakest is None else typical * weakest
        return self.within(label, values, Range(low, typical * _OUTLYING_FACTOR))

    def shifts(self, label: str, shifts: NDArray, field_of_view: NDArray) -> NDArray:
        """Shifts in angstroms that leave the particle's centre in its box. A field of view of 0 is unknown."""
        reach = np.where(field_of_view > 0, field_of_view / 2, np.inf)[:, None]
        return self.keep(label, shifts, np.abs(shifts) <= reach, "a shift in angstroms within half of the box")

    def b_factors(self, label: str, values: NDArray, pixel_size: float) -> NDArray:
        """B factors, in RELION's sign, that raise no image far above the others at Nyquist."""
        per_e_fold = 16 * pixel_size**2
        low = max(-10 * per_e_fold, float(np.quantile(values, 0.05)) - max(100, 2 * per_e_fold))
        return self.within(label, values, Range(min(low, 0), B_FACTOR.high, "square angstroms (positive damps)"))


def looks_like_radians(*columns: NDArray) -> bool:
    """Whether angles that should span a circle in degrees span one in radians."""
    angles = np.column_stack(columns)
    return len(angles) >= _ENOUGH_ROWS and np.abs(angles).max() < 6.3 and np.ptp(angles, axis=0).min() > 1.5


def doubts(acquisition: Acquisition) -> list[str]:
    """Values that are possible, but more likely a default left in place or a wrong unit."""
    warnings = []
    if (pixel_size := acquisition.pixel_size) < 0.25:
        warnings.append(f"The pixel size is {pixel_size:g} Å. Check that it is not in nanometres.")
    if acquisition.ctf is None:
        return warnings
    ctf = dict(zip(CTF_COLUMNS, acquisition.ctf.T, strict=True))
    typical = {name: float(np.median(values)) for name, values in ctf.items()}
    defocus = typical["defocus_u"]
    amplitude = typical["amplitude_contrast"]
    shift = typical["phase_shift"]
    if defocus < 0:
        warnings.append(f"The defocus is negative ({defocus:.0f} Å), which means overfocus. Check its sign.")
    elif defocus < 3500 and not shift and amplitude < 0.5:
        warnings.append(f"The defocus is only {defocus:.0f} Å. Check that it was filled in, and not in nanometres.")
    if np.median(np.abs(ctf["defocus_u"] - ctf["defocus_v"])) > 0.5 * abs(defocus):
        warnings.append("The two defoci differ by more than half. Check that the second is not the astigmatism.")
    if looks_like_radians(ctf["defocus_angle"]):
        warnings.append("Every defocus angle is below 6.3 degrees. Check that they are not in radians.")
    if 0.1 < shift < 3.2 and np.abs(ctf["phase_shift"]).max() < 6.3:
        warnings.append(f"The phase shift is only {shift:.2g}°. Check that it is not in radians.")
    if not shift and (ctf["amplitude_contrast"] == 0).any():
        warnings.append("The amplitude contrast is 0, where 0.07 to 0.1 is usual. The map's outline depends on it.")
    if 0.5 < amplitude < 1:
        warnings.append(f"The amplitude contrast is {amplitude:g}, where 0.07 to 0.1 is usual. Check it.")
    if not 60 <= typical["voltage"] <= 1300:
        warnings.append(f"The voltage is {typical['voltage']:g} kV, where 100 to 300 is usual. Check it.")
    if abs(typical["spherical_aberration"]) > 10:
        warnings.append(f"The spherical aberration is {typical['spherical_aberration']:g} mm, where 2.7 is usual.")
    if typical["b_factor"] < -20:
        warnings.append(f"The B factors are negative ({typical['b_factor']:.0f}), which sharpens. Check their sign.")
    return warnings
