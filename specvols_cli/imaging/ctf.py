"""RELION's contrast transfer function and aberrations. Frequencies are (kx, ky) in 1/angstrom.

An image's transform is exp(2 pi i k.t) exp(i odd(k)) CTF(k) times the map's central slice, with
CTF = scale exp(-B |k|^2 / 4 - dose damage(k)) sin(chi(k) - even(k)). The CTF is positive at low frequency.
"""

from math import comb

import numpy as np
from numpy.typing import NDArray

from specvols_cli.imaging.acquisition import Acquisition, OpticsGroup


def wavelength(kilovolts: NDArray) -> NDArray:
    """The electron wavelength in angstroms."""
    volts = 1e3 * kilovolts
    return 12.2643247 / np.sqrt(volts * (1 + 0.978466e-6 * volts))


def phase_coefficients(ctf: NDArray) -> NDArray:
    """The coefficients (n, 5) of `phase_terms` in chi, for rows as in `CTF_COLUMNS`."""
    u, v, angle, voltage, cs, amplitude, shift = ctf.T[:7]
    length = wavelength(voltage)
    twice = 2 * np.radians(angle)
    mean = np.pi * length * (u + v) / 2
    astigmatism = np.pi * length * (u - v) / 2
    along = astigmatism * np.cos(twice)
    across = astigmatism * np.sin(twice)
    constant = np.radians(shift) + np.arcsin(amplitude)
    return np.column_stack([mean + along, mean - along, 2 * across, -np.pi / 2 * 1e7 * cs * length**3, constant])


def phase_terms(k: NDArray) -> NDArray:
    """kx^2, ky^2, kx ky, |k|^4 and 1, shape (5, S), for frequencies (S, 2)."""
    x, y = k.T
    return np.array([x * x, y * y, x * y, (x * x + y * y) ** 2, np.ones_like(x)])


def damage(k: NDArray) -> NDArray:
    """The amplitude's decay per unit of dose at frequencies (S, 2): half the inverse of the critical exposure.

    That is 0.245 |k|^-1.665 + 2.81 (Grant and Grigorieff, 2015), which RELION uses at every voltage.
    """
    power = np.hypot(*k.T) ** 1.665
    return power / (2 * (0.245 + 2.81 * power))


def magnified(group: OpticsGroup, k: NDArray) -> NDArray:
    """The frequencies (S, 2) at which the map, the CTF and the aberrations are evaluated. Shifts use plain k."""
    return k @ np.reshape(group.magnification, (2, 2)).T


def detector_response(group: OpticsGroup, k: NDArray) -> NDArray:
    """(S,) the group's MTF over the groups' mean, at plain frequencies (S, 2)."""
    if not group.mtf:
        return np.ones(len(k))
    return np.interp(np.hypot(*k.T), np.linspace(0, 0.5 / group.pixel_size, len(group.mtf)), group.mtf)


def _zernike_sum(coefficients: tuple[float, ...], odd: bool, k: NDArray) -> NDArray:
    """RELION's series: unnormalised polynomials of |k| itself, which is not scaled to Nyquist."""
    radius = np.hypot(*k.T)
    azimuth = np.arctan2(k[:, 1], k[:, 0])
    orders = ((n, m) for n in range(odd, 2 * len(coefficients) + 1, 2) for m in range(-n, n + 1, 2))
    total = np.zeros(len(k))
    for coefficient, (n, m) in zip(coefficients, orders, strict=False):
        half = (n - abs(m)) // 2
        radial = sum(
            (-1) ** j * comb(n - j, j) * comb(n - 2 * j, half - j) * radius ** (n - 2 * j) for j in range(half + 1)
        )
        total += coefficient * radial * (np.cos(m * azimuth) if m >= 0 else np.sin(-m * azimuth))
    return total


def aberrations(group: OpticsGroup, ctf: NDArray | None, k: NDArray) -> tuple[NDArray, NDArray]:
    """A group's even and odd phases at magnified frequencies (S, 2). `ctf` is one of its rows."""
    odd = _zernike_sum(group.odd_zernike, True, k)
    if ctf is not None:
        odd -= 2 * np.pi * 1e7 * ctf[4] * wavelength(ctf[3]) ** 2 * (k**2).sum(1) * (k @ group.beam_tilt) * 1e-3
    return _zernike_sum(group.even_zernike, False, k), odd


def phase(acquisition: Acquisition, rows: NDArray, k: NDArray) -> NDArray:
    """The phase (len(rows), S) that the shift and the odd aberrations add, for images of one group."""
    group = acquisition.groups[acquisition.group[rows[0]]]
    _, odd = aberrations(group, None if acquisition.ctf is None else acquisition.ctf[rows[0]], magnified(group, k))
    return 2 * np.pi * acquisition.shifts[rows] @ k.T + odd


def contrast(acquisition: Acquisition, rows: NDArray, k: NDArray) -> tuple[NDArray, NDArray]:
    """The CTF's two factors (len(rows), S), its oscillation and its envelope, for images of one group."""
    if acquisition.ctf is None:
        return np.ones((len(rows), len(k))), np.ones((len(rows), len(k)))
    group = acquisition.groups[acquisition.group[rows[0]]]
    ctf = acquisition.ctf[rows]
    warped = magnified(group, k)
    decay = ctf[:, 7:8] * (warped**2).sum(1) / 4
    if acquisition.dose is not None:
        decay += acquisition.dose[rows, None] * damage(warped)
    even, _ = aberrations(group, None, warped)
    return np.sin(phase_coefficients(ctf) @ phase_terms(warped) - even), ctf[:, 8:] * np.exp(-decay)


def transfer(acquisition: Acquisition, rows: NDArray, k: NDArray) -> NDArray:
    """The complex factor (len(rows), S) between the central slice and the image, for images of one group."""
    value = np.multiply(*contrast(acquisition, rows, k))
    group = acquisition.group[rows[0]]
    flipped = acquisition.flipped[group]
    if acquisition.groups[group].premultiplied:
        value = value**2
    value = value * detector_response(acquisition.groups[group], k)
    return np.exp(1j * phase(acquisition, rows, k)) * (np.abs(value) if flipped else value)
