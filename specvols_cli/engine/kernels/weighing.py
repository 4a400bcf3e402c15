"""The compiled loop that turns image transforms into weighted samples. `imaging.ctf` is its slow twin."""

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.kernels.lanes import compiled, inlined

f4 = np.float32


@inlined
def sine_of_turns(turns: np.float32) -> np.float32:
    """sin(2 pi turns) to 1e-7, as a polynomial, since a call to the library's sine would not vectorise."""
    t = turns - np.rint(turns)
    x = f4(2 * np.pi) * max(min(t, f4(0.5) - t), f4(-0.5) - t)
    u = x * x
    return x * (
        f4(1)
        + u * (f4(-1 / 6) + u * (f4(1 / 120) + u * (f4(-1 / 5040) + u * (f4(1 / 362880) + u * f4(-1 / 39916800)))))
    )


@inlined
def _exponential(x: np.float32) -> np.float32:
    """exp(x) to a few parts in a million, likewise: a series for exp(x / 32), squared five times.

    It levels off below -20, so that the weights, its squares, stay clear of slow subnormal numbers.
    """
    t = max(x, f4(-20)) * f4(1 / 32)
    tail = f4(1 / 24) + t * (f4(1 / 120) + t * (f4(1 / 720) + t * (f4(1 / 5040) + t * f4(1 / 40320))))
    value = f4(1) + t * (f4(1) + t * (f4(1 / 2) + t * (f4(1 / 6) + t * tail)))
    for _ in range(5):
        value *= value
    return value


@compiled(
    "void(c8[:, ::1], u4[::1], f4[:, ::1], f4[:, ::1], f4[:, :, ::1], i8[::1], b1[::1], b1[::1], f4[:, ::1], "
    "f4[:, ::1])"
)
def weigh(
    spectra: NDArray, places: NDArray, terms: NDArray, particles: NDArray, groups: NDArray, group: NDArray,
    premultiplied: NDArray, flipped: NDArray, weight: NDArray, data: NDArray,
) -> None:  # fmt: skip
    """Fill weight (b, S) and data (b, 2 S, real and imaginary parts in turn). Phases are in turns.

    `terms` (7, S): kx^2, ky^2, kx ky, |k|^4 of the magnified frequency, the plain kx and ky, and the damage.
    `particles` (b, 12): the five coefficients of chi, the shift, the B factor, the CTF's scale, the
    contrast, the image's gain and its dose. `groups` (g, 3, S): the even phase, the odd phase and 1 / variance.
    """
    count = len(places)
    real, imag, ctf, factor = np.empty(count, f4), np.empty(count, f4), np.empty(count, f4), np.empty(count, f4)
    xx, yy, xy, k4, kx, ky = terms[0], terms[1], terms[2], terms[3], terms[4], terms[5]
    damage = terms[6]
    for s in range(len(spectra)):
        p = particles[s]
        a, b, c, d, constant, tx, ty = p[0], p[1], p[2], p[3], p[4], p[5], p[6]
        b_factor, scale, contrast, gain = p[7], p[8], p[9], p[10]
        dose = p[11]
        even, odd, precision = groups[group[s], 0], groups[group[s], 1], groups[group[s], 2]
        out_weight, out_data, plain = weight[s], data[s], not premultiplied[group[s]]
        unsigned = flipped[group[s]]
        for j in range(count):
            value = spectra[s, places[j]]
            real[j], imag[j] = value.real, value.imag
        for j in range(count):
            ctf[j] = scale * sine_of_turns(a * xx[j] + b * yy[j] + c * xy[j] + d * k4[j] + constant - even[j])
        if b_factor != 0 or dose != 0:
            for j in range(count):
                ctf[j] *= _exponential(f4(-0.25) * b_factor * (xx[j] + yy[j]) - dose * damage[j])
        for j in range(count):
            out_weight[j] = (contrast * ctf[j]) ** 2 * precision[j]
            factor[j] = contrast * gain * precision[j] * ((abs(ctf[j]) if unsigned else ctf[j]) if plain else f4(1))
        for j in range(count):
            phase = tx * kx[j] + ty * ky[j] + odd[j]
            sine, cosine = factor[j] * sine_of_turns(phase), factor[j] * sine_of_turns(phase + f4(0.25))
            out_data[2 * j] = cosine * real[j] + sine * imag[j]
            out_data[2 * j + 1] = cosine * imag[j] - sine * real[j]
