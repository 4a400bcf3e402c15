"""The page stays within 25 MB, with maps and motions of pure noise, which nothing can compress."""

from dataclasses import replace
from types import SimpleNamespace

import gemmi
import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from report_support import result_of, saying

from specvols_cli.analysis.cloud import Cloud
from specvols_cli.analysis.paths import MoviePath
from specvols_cli.formats.user.atoms import AtomicModel
from specvols_cli.pipeline.job import Job
from specvols_cli.pipeline.options.bodies import MOST_BODIES
from specvols_cli.report import packing, page
from specvols_cli.report.explorer import Extras, explorer
from specvols_cli.report.result import Result
from specvols_cli.report.states import PageStates
from specvols_cli.runtime.limits import SPECTRAL_VOLUMES
from specvols_cli.stages.landscape.nodes import MOST_NODES

pytestmark = pytest.mark.slow
LARGEST = 25e6
COORDINATES = 24


def enlarged(small, n, r, rng):
    """A result with n particles of 400 px, and r volumes."""
    noise = rng.normal(size=n + r + COORDINATES)
    points, eigenvectors = (sliding_window_view(noise, width)[:n] for width in (COORDINATES, r))
    cloud = Cloud(points, eigenvectors, np.ones(r), np.ones(n, bool), 1)
    volumes = rng.standard_normal((r, *[packing.page_box(400, r, False)] * 3), np.float32)
    repeated = np.arange(len(cloud.sample)) % len(small.sampled)
    return replace(
        small,
        mean=saying(small.mean, particles=n, box=400),
        laplacian=saying(small.laplacian, r=r),
        cloud=cloud,
        sampled=small.sampled.take(repeated),
        molecule=np.arange(n),
        contrast=small.contrast[repeated],
        volumes=volumes,
        variance=volumes[0] ** 2,
        path=MoviePath(cloud.eigenvectors[:24], cloud.points[:24], False, np.zeros(n), np.zeros(24, bool)),
    )


@pytest.mark.parametrize("r", [64, 18])  # 18 fills the maps' room at the largest box, whose pictures are the largest
def test_a_million_particles_of_400_px_fit_into_25_mb(spin, monkeypatch, r):
    large = enlarged(result_of(spin / "job"), 1_000_000, r, np.random.default_rng(0))
    monkeypatch.setattr(Result, "of", lambda job, acquisition: large)
    text = page.render(Job(spin / "job").model(), None)
    assert len(text.encode()) <= LARGEST
    assert "not 400 px" in text and "of the 1,000,000 particles" in text


def long_chain(residues, rng):
    lines = [
        f"ATOM      1  CA  GLY {'ABC'[k // 9000]}{k % 9000:4d}    {x:8.3f}{y:8.3f}{z:8.3f}  1.00 30.00           C"
        for k, (x, y, z) in enumerate(rng.uniform(0, 200, (residues, 3)))
    ]
    return AtomicModel(None, gemmi.read_pdb_string("\n".join(lines)), ".pdb")


def test_all_that_the_explorer_can_show_takes_no_more_than_its_room(spin):
    """The most volumes, bodies, atoms, nodes and states, and a deformation."""
    rng = np.random.default_rng(0)
    n = 30_000
    large = enlarged(result_of(spin / "job"), n, SPECTRAL_VOLUMES, rng)
    noise = rng.standard_normal((48, 48, 48), np.float32)
    weights = large.cloud.eigenvectors[:MOST_NODES]
    points = large.cloud.points[:MOST_NODES]
    shares = np.full(MOST_NODES, 1 / MOST_NODES)
    landscape = SimpleNamespace(
        volumes=rng.standard_normal((40, 16, 16, 16), np.float32),
        node_amounts=weights[:, :40],
        node_shares=shares,
        node_states=np.arange(MOST_NODES),
        node_points=points,
        node_weights=weights,
        energies=shares,
        energy_errors=shares,
    )
    entries = [{"number": number + 1, "map": ""} for number in range(MOST_BODIES)]
    large = replace(
        large,
        landscape=landscape,
        states=PageStates(np.arange(n) % MOST_NODES, shares, np.c_[shares, shares], weights, points),
        deform=SimpleNamespace(volume=noise, displacement=noise, local_resolution=noise),
        bodies=SimpleNamespace(entries=entries, record=SimpleNamespace(map=lambda name: noise)),
    )
    extras = Extras(
        deformed=SimpleNamespace(displacements=lambda places, weights: rng.normal(size=places.shape)),
        bodies=SimpleNamespace(poses_at=lambda weights: rng.normal(size=(MOST_BODIES, 6))),
        atoms=SimpleNamespace(
            atoms=long_chain(24_000, rng), positions=lambda weights, among: rng.normal(size=(len(among), 3))
        ),
        local_resolution=noise,
    )
    text = explorer(large, extras)
    room = 4 / 3 * (packing.MAP_BYTES + packing.PARTICLE_BYTES)
    assert 0.8 * room < len(text.encode()) < 1.01 * room
    assert "one residue in 2 is drawn" in text and "The maps that are moved have 42 px" in text
