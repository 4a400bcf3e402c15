"""Merged samples on unlike grids."""

from dataclasses import replace

import numpy as np
from files_support import edit
from support import write_project

from specvols_cli.imaging.acquisition import CTF_COLUMNS
from specvols_cli.simulation import flaws, microscope, phantoms

N, BOX = 1200, 24
POINTS = phantoms.channel_points(3)
MICROGRAPH = np.arange(N) // flaws.PER_MICROGRAPH
SECOND = np.arange(N) >= 8 * flaws.PER_MICROGRAPH
STILL = np.zeros((N, 1))
NODDING = phantoms.Blobs(lambda state: phantoms.hinge(POINTS, state), 0.012)
_SITE = POINTS[np.argmax(POINTS[:, 0])]
_WITHOUT_PIECE = POINTS[np.argsort(np.linalg.norm(POINTS - _SITE, axis=1))[len(POINTS) // 25 :]]
BINDING = phantoms.Blobs(lambda state: POINTS if state[0] else _WITHOUT_PIECE, 0.012)


def write_grids(folder, phantom, states, *, noise, unlike=True, seed=0):
    """A particle file whose column myGrid is a or b. If `unlike`, b has more ice, blur and defocus, and other views."""
    rng = np.random.default_rng(seed)
    ideal = microscope.random_acquisition(N, BOX, 8.0, True, rng)
    poorer = SECOND & unlike
    ideal.ctf[:, :2] = rng.uniform(10_000, 15_000, MICROGRAPH[-1] + 1)[MICROGRAPH, None] + 10_000 * poorer[:, None]
    lying = flaws.Circumstances.draw(ideal, ["views"], rng).true.rotations
    ideal = replace(ideal, rotations=np.where(poorer[:, None, None], lying, ideal.rotations))
    imaging = flaws.Circumstances.draw(ideal, ["ice", "blur"], rng)
    imaging.true.ctf[:, CTF_COLUMNS.index("b_factor")] += 500 * poorer
    imaging = replace(imaging, ice=imaging.ice * (1 + poorer), contrast=imaging.contrast * (1 - 0.2 * poorer))
    deviation = np.sqrt(noise * microscope.signal_power(phantom, states, ideal))
    listing = write_project(folder, imaging.reported, imaging.images(phantom, states, np.arange(N), deviation, rng))
    grid = np.where(SECOND, "b", "a")
    names = [f"movies/{name}_{number:03d}.mrc" for name, number in zip(grid, MICROGRAPH, strict=True)]
    return edit(listing, 1, rlnMicrographName=names, myDay=MICROGRAPH % 3, myGrid=grid)
