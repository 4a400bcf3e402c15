"""Merged samples: a change of the molecule counts, and a change of grid does not."""

from dataclasses import replace

import numpy as np
import pytest
from files_support import edit
from grids_support import BINDING, MICROGRAPH, NODDING, POINTS, SECOND, STILL, N, write_grids
from support import acquisition, clean_images, correlation, in_memory, ok, relative_error, summary

from specvols_cli.engine.operators.ball import apodisation
from specvols_cli.engine.operators.projection import Projector
from specvols_cli.imaging import fourier, masks
from specvols_cli.imaging.conditions import Conditions
from specvols_cli.inference.likelihood import Equations
from specvols_cli.stages.components import confounders, grids, merging
from specvols_cli.stages.components.comparison import Comparer
from specvols_cli.stages.components.condition_spectra import ConditionSpectra, mixed
from specvols_cli.stages.poses.nuisances import RIGID

slow = pytest.mark.slow


def through_coords(listing, *options):
    job = listing.parent / "job"
    ok("mean", listing, "-o", job, "--force", *options)
    ok("covariance", job)
    ok("coords", job)
    return summary(job), np.load(job / "coords.npz")["coords"]


def test_the_fit_is_that_of_a_dense_system_with_a_free_common_spectrum():
    rng = np.random.default_rng(0)
    count, voxels, size = 3, 40, 4
    basis, values = (rng.standard_normal((rows, 2 * voxels)).view(complex) for rows in (size, count))
    spectra = ConditionSpectra(values, rng.uniform(0.1, 2, (count, voxels)))
    roots = np.sqrt(spectra.weights.repeat(2, 1)).ravel()
    design = np.hstack([np.kron(np.eye(count), basis.view(float).T), np.tile(np.eye(2 * voxels), (count, 1))])
    solution = np.linalg.lstsq(design * roots[:, None], values.view(float).ravel() * roots)[0]
    left = spectra.left_by(mixed(spectra.fit(basis), basis))
    assert relative_error(left.view(float).ravel(), values.view(float).ravel() - design @ solution) < 1e-3


def blob(box, centre, width=0.05):
    offsets = (np.moveaxis(np.indices((box,) * 3), 0, -1) - box // 2) / box - centre
    return np.exp(-np.sum(offsets**2, -1) / (2 * width**2)).astype(np.float32)


def test_the_weights_are_the_images_information():
    box = 16
    a = acquisition(400, box)
    images = in_memory(a, clean_images(NODDING, a))
    comparer = Comparer(
        source=images,
        molecule=blob(box, 0),
        region=masks.sphere(box),
        conditions=Conditions(["a", "b"], np.arange(400) // 200),
        acquisition=a,
        halves=a.half,
        training=np.where(a.half == 0, np.arange(400) // 2 % 2, -1),
    )
    first, *others = comparer._back_projected()
    volume = blob(box, 0.1, 0.07)[None] - blob(box, -0.1, 0.07)
    as_spread = Projector.of(volume * apodisation(box))
    direct = sum(Equations.of(as_spread, batch).grams.sum() for batch in images.batches(box / 2))
    assert sum(others, first).energy(comparer.voxels.spectra(volume)) == pytest.approx(direct, rel=0.1)


def test_grids_can_differ_in_filter_and_size_but_not_in_a_ligand():
    box = 32
    centres = POINTS[:: len(POINTS) // 40]
    molecule = sum(blob(box, centre, 0.03) for centre in centres)
    basis = grids.grid_volumes(molecule, box).reshape(-1, box**3).T
    assert basis.shape[1] <= grids.grid_volume_count(box)

    def share_left(change):
        return np.linalg.lstsq(basis.astype(float), change.ravel())[1][0] / np.sum(change**2)

    notched = fourier.to_volume(fourier.to_spectrum(molecule) * np.exp(-(((fourier.radii(box) - 7) / 4) ** 2)))
    grown = sum(blob(box, 1.01 * centre, 0.0303) for centre in centres) - molecule
    assert share_left(notched) < 0.01 and share_left(grown) < 0.01
    assert correlation(grown, basis[:, grids.SIZE]) > 0.99
    assert share_left(blob(box, 0.2, 0.03)) > 0.9
    assert share_left(blob(box, 0, 0.03)) > 0.4  # the very centre is the worst place, since all rings share it


def scores_along(coordinates, information, seed=0):
    gains = np.sqrt(information)
    centred = coordinates - np.average(coordinates, weights=information)
    values = gains * centred + np.random.default_rng(seed).standard_normal(len(gains))
    return confounders.TestedScores(np.arange(len(gains)), values[:, None], information[:, None], np.ones(1))


def test_a_faint_grid_follows_its_micrographs_unless_it_is_a_condition():
    scores = scores_along(3.0 * SECOND, np.where(SECOND, 0.5, 10))
    a = replace(acquisition(N, 8), micrograph=MICROGRAPH)
    arguments = (scores.values, scores.information, scores.noise, a)
    assert confounders.followed(*arguments)["micrograph"][0] > 0.9
    assert confounders.followed(*arguments, SECOND.astype(int))["micrograph"][0] < 0.05


def test_names_split_the_samples_by_their_beginnings_or_by_examples():
    names = np.array([f"job/{'ab'[int(b)]}_{k:02d}.mrc" for b, k in zip(SECOND, MICROGRAPH, strict=True)], object)
    by_grid = scores_along(3.0 * SECOND, np.ones(N))
    assert merging.split_by_beginning(by_grid, 0, names).values == ["job/a_", "job/b_"]
    alternating = scores_along(3.0 * (MICROGRAPH % 2), np.ones(N))
    assert merging.split_by_beginning(alternating, 0, names) is None
    low, high = merging.extremes(alternating, 0, names)
    assert [int(name[6:8]) % 2 for name in low + high] == [0, 0, 0, 1, 1, 1]


@slow
@pytest.mark.parametrize(("phantom", "change"), [(NODDING, 0.25), (BINDING, 1)], ids=["drug", "ligand"])
def test_what_every_particle_of_one_sample_has_is_never_called_noise(tmp_path, phantom, change):
    listing = write_grids(tmp_path, phantom, change * SECOND[:, None], noise=0.2)
    unnamed = through_coords(listing)[0]
    assert unnamed["significant_components"] == 0 and unnamed["merged_by"] == "myGrid"
    assert "may have been merged" in unnamed["verdict"] and "--conditions myGrid" in unnamed["verdict"]
    assert "are noise" not in unnamed["verdict"]

    named, coords = through_coords(listing, "--conditions", "myGrid")
    assert named["significant_components"] == 1 and named["conditions_differ"] and "merged" not in named["verdict"]
    assert abs(correlation(coords[:, 0], SECOND)) > 0.8


@slow
def test_the_wrong_column_leaves_the_advice_and_without_one_the_names_serve(tmp_path):
    listing = edit(write_grids(tmp_path, NODDING, 0.25 * SECOND[:, None], noise=0.2), 1, drop=["myGrid"])
    results = through_coords(listing, "--conditions", "myDay")[0]
    assert not results["conditions_differ"] and "into movies/a_*, movies/b_*" in results["verdict"]


@slow
def test_unlike_grids_are_no_change_of_a_still_molecule(tmp_path):
    results = through_coords(write_grids(tmp_path, NODDING, STILL, noise=0.05), "--conditions", "myGrid")[0]
    assert results["significant_components"] == 0 and abs(results["conditions_z"]) < 3
    assert len(np.load(tmp_path / "job/covariance.npz")["nuisances"]) > RIGID


@slow
def test_unlike_grids_do_not_shift_the_coordinates_of_a_moving_molecule(tmp_path):
    states = np.random.default_rng(1).normal(0, 0.15, (N, 1))
    results, coords = through_coords(write_grids(tmp_path, NODDING, states, noise=0.2), "--conditions", "myGrid")
    assert results["significant_components"] and not results["conditions_differ"]
    at_rest = [np.polyfit(states[grid, 0], coords[grid, 0], 1)[1] for grid in (SECOND, ~SECOND)]
    assert abs(correlation(coords[:, 0], states)) > 0.8 and np.ptp(at_rest) < 0.1 * coords[:, 0].std()


@slow
def test_a_change_too_faint_for_single_particles_shows_in_the_averages(tmp_path):
    listing = write_grids(tmp_path, BINDING, 1.0 * SECOND[:, None], noise=16, unlike=False)
    results = through_coords(listing, "--conditions", "myGrid")[0]
    assert results["significant_components"] == 0 and results["conditions_differ"]
    assert results["verdict"].startswith("the conditions differ") and "are noise" not in results["verdict"]
