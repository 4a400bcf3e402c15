"""How much the chosen sizes and the constants matter, on a specimen with a swing and a change of composition.

    python tests/benchmarks/choices.py FOLDER [--seed N] [--sizes] [--constants]

Each line gives the mean FSC of the motion and the share of it that is explained, over 100 particles.
"""

import argparse
import sys
from importlib import import_module
from pathlib import Path
from unittest import mock

import numpy as np
from scipy.spatial.transform import Rotation

import specvols_cli
from specvols_cli.imaging import fourier
from specvols_cli.simulation import microscope, phantoms

sys.path.insert(0, str(Path(__file__).parent.parent))
from support import clean_images, particle_maps, with_noise, write_project

BOX, COUNT, NOISE, SCORED = 48, 8000, 12, 100
CHAIN = ("covariance", "coords", "laplacian", "specvols")
CONSTANTS = (
    "stages.manifold.placement._TRUSTED_GAIN",
    "stages.manifold.estimate._WAY",
    "stages.manifold.estimate._NOISY",
    "engine.filters.local._DRIFT",
    "engine.filters.local._CELL_WIDTH",
    "engine.filters.places.SMOOTHING",
    "inference.volumes.DAMPING",
)


def specimen(seed):
    """A channel whose foot swings by an angle, and which has or lacks two of its four heads."""
    points = phantoms.channel_points(seed)
    axis = Rotation.random(random_state=seed).apply([1, 0, 0]) * [1, 1, 0]
    foot, heads = points[:, 2:] < -0.06, (points[:, 2] > phantoms.HEAD) & (points[:, 0] > 0)

    def positions(state):
        swung = Rotation.from_rotvec(state[0] * axis / np.linalg.norm(axis)).apply(points)
        return np.where(foot, swung, points)[~(heads & (state[1] > 0))]

    return phantoms.Blobs(positions, 0.012)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int)
    parser.add_argument("--sizes", action="store_true", help="also q and r as given by hand")
    parser.add_argument("--constants", action="store_true", help="also each constant halved and doubled")
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    rng, phantom, job = np.random.default_rng(args.seed), specimen(args.seed), args.folder / "job"
    states = np.c_[np.radians(rng.uniform(-25, 25, COUNT)), rng.random(COUNT) < 0.3]
    a = microscope.random_acquisition(COUNT, BOX, 216 / BOX, True, rng)
    listing = write_project(args.folder, a, with_noise(clean_images(phantom, a, states), NOISE, args.seed + 1))
    true = np.array([phantom.volume(state[None], BOX) for state in states[:SCORED]])
    true -= true.mean(0)

    def score(name, start, q=None, r=None):
        for stage in CHAIN[CHAIN.index(start) :]:
            options = {"covariance": {"q": q}, "laplacian": {"r": r}}.get(stage, {})
            sizes = getattr(specvols_cli, stage)(job, force=True, threads=args.threads, **options).summary()
        found = particle_maps(job, slice(SCORED))
        found -= found.mean(0)
        fsc = np.mean(
            [
                fourier.shell_correlation(*fourier.to_spectrum(np.array(pair)))[1:-1]
                for pair in zip(true, found, strict=True)
            ]
        )
        explained = 1 - np.sum((true - found) ** 2) / np.sum(true**2)
        print(f"{name:42} q {sizes['q']:2} r {sizes['r']:2}  FSC {fsc:.3f}  explained {explained:.3f}", flush=True)

    specvols_cli.mean(listing, job, force=True, threads=args.threads)
    score("defaults", "covariance")
    for path in CONSTANTS if args.constants else ():
        module, _, name = f"specvols_cli.{path}".rpartition(".")
        for factor in (0.5, 2):
            with mock.patch(f"{module}.{name}", factor * getattr(import_module(module), name)):
                score(f"{path} x {factor}", "laplacian")
    for q in (4, 8, 16) if args.sizes else ():
        for start, r in (("covariance", 10), ("laplacian", 20), ("laplacian", 40)):
            score("by hand", start, q, r)


if __name__ == "__main__":
    main()
