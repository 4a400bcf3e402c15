"""What two grids of one sample can differ in, as volumes.

Whatever acts alike on the images of all views changes their map in one of a few ways. Ice, defocus, the detector and
errors of shift filter it by shell. A wrong pixel size dilates it. Errors of angle smear it about its centre, and lost
particles leave its spherical average. A halo or crowding adds rings around it.
"""

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images.calibration import hats
from specvols_cli.imaging import fourier, masks
from specvols_cli.stages.poses.nuisances import POSE, SHIFTS, TURNS, nuisance_volumes

PLAIN = slice(0, POSE.stop)  # the contrast and the pose, in which single particles differ too
SIZE = PLAIN.stop
_KNOT_SPACING = 2  # shells; a filter that changes faster would spread the molecule beyond the box
_OUTERMOST_RING = 0.5  # in boxes


def _tents(knots: NDArray, values: NDArray) -> NDArray:
    """(K, *values.shape): the weights that interpolate between the knots."""
    return hats(knots, values.ravel()).reshape(len(knots), *values.shape)


def _filtered(molecule: NDArray) -> NDArray:
    """The molecule in overlapping bands of shells. The lowest is left out, since all together are the molecule."""
    box = len(molecule)
    bands = _tents(np.arange(0, box / 2 + 1, _KNOT_SPACING), fourier.radii(box))[1:]
    return fourier.to_volume(fourier.to_spectrum(molecule) * bands)


def _spherical_average(molecule: NDArray) -> NDArray:
    box = len(molecule)
    shells = _tents(np.arange(box // 2 + 1.0), masks.centre_distance(box) * box)
    profile = np.tensordot(shells, molecule, 3) / shells.sum((1, 2, 3))
    return np.tensordot(profile[:-1], shells[:-1], 1)


def _rings(molecule: NDArray) -> NDArray:
    """Spherical shells from the molecule's radius of gyration outwards. Within it, a ligand or a cargo may be round."""
    box = len(molecule)
    distances = masks.centre_distance(box) * box
    gyration = np.sqrt(np.average(distances**2, weights=molecule.astype(float) ** 2 + 1e-300))
    knots = np.arange(gyration, _OUTERMOST_RING * box + 1)
    return _tents(knots, distances)[1:-1] if len(knots) > 2 else np.zeros((0, box, box, box), np.float32)


def grid_volumes(molecule: NDArray, box: int) -> NDArray:
    """(m, B, B, B): the `PLAIN` ones, then that of `SIZE`, per unit of relative growth, then the others.

    `molecule` is the mean within its mask, at this box or a larger one.
    """
    fine_box = len(molecule)
    derivatives = nuisance_volumes(molecule, fine_box)
    x = np.asarray((np.arange(fine_box) - fine_box // 2) / fine_box, np.float32)
    positions = [x, x[:, None], x[:, None, None]]
    dilation = -sum(position * slope for position, slope in zip(positions, derivatives[SHIFTS], strict=True))
    smear = sum(nuisance_volumes(turn, fine_box)[TURNS][axis] for axis, turn in enumerate(derivatives[TURNS]))
    derived = fourier.resize(np.array([*derivatives[PLAIN], dilation, smear]), box)
    coarse = derived[0]
    volumes = [*derived, *_filtered(coarse), _spherical_average(coarse), *_rings(coarse)]
    return np.asarray(volumes, np.float32)


def grid_volume_count(box: int) -> int:
    """At most."""
    return SIZE + 3 + box // 2 // _KNOT_SPACING + box // 2
