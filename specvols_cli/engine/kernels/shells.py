"""Sums over the shells of spectra, in one sweep and without Python's lock. `imaging.fourier` has their slow twins."""

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.kernels.lanes import compiled, row
from specvols_cli.imaging import fourier
from specvols_cli.runtime import threads

_BLOCK = 1 << 18  # frequencies of one large map that a thread takes at a time
_SHELLS = "Array(i2, 3, 'C', readonly=True)"


@compiled(f"void(c8[:, :, ::1], c8[:, :, ::1], {_SHELLS}, f8[:, ::1])")
def _add_powers(first: NDArray, second: NDArray, shells: NDArray, sums: NDArray) -> None:
    last = first.shape[2] - 1
    for z in range(first.shape[0]):
        for y in range(first.shape[1]):
            for x in range(last + 1):
                shell = shells[z, y, x]
                if shell > last:
                    break
                a, b = np.complex128(first[z, y, x]), np.complex128(second[z, y, x])
                mates = 1.0 if x == 0 or x == last else 2.0
                sums[shell, 0] += mates * (a.real * a.real + a.imag * a.imag)
                sums[shell, 1] += mates * (b.real * b.real + b.imag * b.imag)
                sums[shell, 2] += mates * (a.real * b.real + a.imag * b.imag)
                sums[shell, 3] += mates * ((a.real - b.real) ** 2 + (a.imag - b.imag) ** 2)


class Powers:
    """Of two spectra, summed in each shell 0 .. N/2 with the Friedel mates."""

    def __init__(self, first: NDArray, second: NDArray) -> None:
        box = len(first)
        shells = fourier.shells(box)
        first, second = (np.ascontiguousarray(spectrum, np.complex64) for spectrum in (first, second))

        def of_planes(planes: slice) -> NDArray:
            sums = np.zeros((box // 2 + 1, 4))
            _add_powers(first[planes], second[planes], shells[planes], sums)
            return sums

        blocks = threads.each_block(of_planes, box, max(_BLOCK // first[0].size, 1))
        self.first, self.second, self.shared, self.difference = sum(blocks[1:], blocks[0]).T

    @property
    def correlation(self) -> NDArray:
        """The FSC; 0 where either is empty."""
        norm = np.sqrt(self.first * self.second)
        return np.divide(self.shared, norm, out=np.zeros_like(norm), where=norm > 0)


@compiled("void(f4[:, ::1], i8[::1], i8[::1], i8[::1], f4[:, ::1], f8[:, ::1])")
def gather_by_shell(
    table: NDArray, rows: NDArray, columns: NDArray, shells: NDArray, values: NDArray, sums: NDArray
) -> None:
    """Fill `values` with table[rows][:, columns], and add each of its rows to its shell's `sums`."""
    for i in range(len(rows)):
        for j in range(len(columns)):
            values[i, j] = table[rows[i], columns[j]]
            sums[shells[i], j] += values[i, j]


@compiled("void(f4[:, :], c8[:, :], i8[::1], i8[::1], f8[:, :, ::1])")
def add_samples(weight: NDArray, data: NDArray, group: NDArray, shell: NDArray, sums: NDArray) -> None:
    """Add to sums (4, groups, shells) the samples' power, weight, squared weight and number. Group -1 is left out."""
    count = len(shell)
    columns = np.zeros((3, count))
    power, total, squares = columns[0], columns[1], columns[2]
    for g in range(sums.shape[1]):
        members = 0
        for s in range(len(group)):
            if group[s] != g:
                continue
            members += 1
            weights, values = row(weight, s), row(data, s)
            for j in range(count):
                power[j] += np.float64(values[2 * j]) ** 2 + np.float64(values[2 * j + 1]) ** 2
                total[j] += weights[j]
                squares[j] += np.float64(weights[j]) ** 2
        for j in range(count if members else 0):
            for i in range(3):
                sums[i, g, shell[j]] += columns[i, j]
                columns[i, j] = 0
            sums[3, g, shell[j]] += members
