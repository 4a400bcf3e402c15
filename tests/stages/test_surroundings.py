"""What varies around the molecule is named and set aside, and what only resembles it stays counted."""

import numpy as np
import pytest
from scipy.spatial import cKDTree
from support import acquisition, clean_images, ok, predicted_share, summary, with_noise, write_project

from specvols_cli.formats.io import mrc
from specvols_cli.simulation import phantoms
from specvols_cli.stages.components.places import Terrain, locate

N = 1500
BOX = 32
FIELD = 160.0
A = acquisition(N, BOX, pixel_size=FIELD / BOX)
PROTEIN = 0.8 * phantoms.channel_points(3)
HEIGHT = 0.17  # of the membrane, in boxes
DETERGENT = 2500  # blobs
QUICKLY = ("--no-refine", "--covariance-box", 24)


def belt(rng, width=0.0, shift=(0.0, 0.0), count=DETERGENT):
    """An oval ring around the protein's head, with other blobs in every particle."""
    angles = rng.uniform(0, 2 * np.pi, count)
    radii = rng.normal(0.27 + width, 0.04, count)
    heights = rng.normal(HEIGHT, 0.05, count)
    return np.c_[1.1 * radii * np.cos(angles) + shift[0], radii * np.sin(angles) + shift[1], heights]


def slanted(points):
    """So that the membrane's normal is no axis of the box."""
    return phantoms.turned(points, "y", 0.6)


def project(folder, shape, states, noise=1.5):
    """`shape(state, rng)` gives a particle's blobs."""
    numbered = np.c_[states, np.arange(N)]
    phantom = phantoms.Blobs(lambda row: slanted(shape(row[:-1], np.random.default_rng(int(row[-1])))), 0.014)
    return write_project(folder, A, with_noise(clean_images(phantom, A, numbered), noise))


def covariance(listing, *mean_options):
    job = listing.parent / "job"
    ok("mean", listing, "-o", job, *mean_options)
    said = ok("covariance", job, *QUICKLY).err
    return job, said


def causes(job):
    return [component["explained_by"] for component in summary(job)["components"] if component["z"] > 5]


@pytest.mark.slow
def test_a_belt_is_named_and_kept_out_unless_it_is_asked_for(tmp_path):
    states = np.random.default_rng(0).normal(0, [0.08, 0.015, 0.02, 0.02], (N, 4))

    def shape(state, rng):
        return np.r_[phantoms.stretch(PROTEIN, [state[0], 0]), belt(rng, state[1], state[2:])]

    job, said = covariance(project(tmp_path, shape, states))
    assert causes(job).count("a detergent belt") >= 3
    assert "in a belt of featureless density" in said and "--keep-surroundings" in said
    assert {place["ground"] for place in summary(job)["coordinate_places"]} == {"ordered"}
    ok("coords", job)
    coords = np.load(job / "coords.npz")["coords"]
    assert predicted_share(coords, states[:, :1]) > 0.7
    assert predicted_share(coords, states[:, 1:]) < 0.05

    said = ok("covariance", job, *QUICKLY, "--keep-surroundings", "--force").err
    assert not any(causes(job)) and "detergent belt" in said
    ok("coords", job)
    assert predicted_share(np.load(job / "coords.npz")["coords"], states[:, 1:]) > 0.4


@pytest.mark.slow
def test_a_motion_that_drags_its_belt_along_counts(tmp_path):
    states = np.random.default_rng(1).normal(0, 0.015, (N, 1))

    def shape(state, rng):
        head = PROTEIN[:, 2:] > 0.8 * phantoms.HEAD
        return np.r_[PROTEIN + head * np.r_[state, 0, 0] / 2, belt(rng, shift=(state[0], 0))]

    job, _ = covariance(project(tmp_path, shape, states))
    assert summary(job)["significant_components"] >= 1 and not any(causes(job))


@pytest.mark.slow
def test_rare_subunits_within_a_belt_count(tmp_path):
    """Four bind together, to so few particles that the mean has no detail of them."""
    bound = np.random.default_rng(2).random((N, 1)) < 0.12
    subunit = np.random.default_rng(3).normal([0.2, 0.2, HEIGHT], 0.03, (70, 3))
    subunits = np.concatenate([phantoms.turned(subunit, "z", quarter * np.pi / 2) for quarter in range(4)])

    def shape(state, rng):
        return np.r_[PROTEIN, belt(rng, state[1]), subunits[: len(subunits) * int(state[0])]]

    widths = np.random.default_rng(4).normal(0, 0.015, N)
    job, _ = covariance(project(tmp_path, shape, np.c_[bound, widths]))
    ok("coords", job)
    assert predicted_share(np.load(job / "coords.npz")["coords"], bound.astype(float)) > 0.7


@pytest.mark.slow
def test_a_smooth_domain_that_circles_the_molecule_counts(tmp_path):
    """In the mean it is a featureless ring, just like a belt."""
    angles = np.random.default_rng(5).uniform(0, 2 * np.pi, (N, 1))

    def shape(state, rng):
        domain = rng.normal([0.29, 0, HEIGHT], 0.05, (900, 3))
        return np.r_[PROTEIN, phantoms.turned(domain, "z", state[0])]

    job, said = covariance(project(tmp_path, shape, angles))
    assert summary(job)["significant_components"] >= 4 and not any(causes(job))
    assert "a domain that swings far" in said


def protein_mask(path):
    voxels = (np.indices((BOX,) * 3).reshape(3, -1).T[:, ::-1] - BOX // 2) / BOX
    distances = cKDTree(slanted(PROTEIN)).query(voxels)[0]
    mrc.write_map(path, np.float32(np.clip((0.09 - distances) / 0.04, 0, 1)).reshape((BOX,) * 3), FIELD / BOX)
    return path


@pytest.mark.slow
def test_what_varies_outside_the_mask_is_not_the_molecule(tmp_path):
    states = np.random.default_rng(6).normal(0, [0.08, 0.025, 0.025], (N, 3))

    def shape(state, rng):
        return np.r_[phantoms.stretch(PROTEIN, [state[0], 0]), belt(rng, shift=state[1:])]

    job, said = covariance(project(tmp_path, shape, states), "--mask", protein_mask(tmp_path / "mask.mrc"))
    assert "density outside the mask" in causes(job) and "varies outside the mask" in said
    ok("coords", job)
    coords = np.load(job / "coords.npz")["coords"]
    assert predicted_share(coords, states[:, :1]) > 0.7
    assert predicted_share(coords, states[:, 1:]) < 0.05


@pytest.mark.slow
def test_what_a_subtraction_left_is_named(tmp_path):
    """A neighbouring domain moves, at times into the mask, and its average has been taken from every image."""
    shifts = np.random.default_rng(7).normal(0, 0.04, (N, 1))
    domain = np.random.default_rng(8).normal([0.3, 0, -0.1], 0.04, (900, 3))
    whole = phantoms.Blobs(lambda state: slanted(np.r_[PROTEIN, domain + np.r_[state, 0, 0]]), 0.014)
    average = phantoms.GivenMaps(
        phantoms.Blobs(lambda state: slanted(domain + np.r_[state, 0, 0]), 0.014).volume(shifts[:300], BOX)[None]
    )
    listing = write_project(tmp_path, A, with_noise(clean_images(whole, A, shifts) - clean_images(average, A), 1.5))
    (tmp_path / "particles.mrcs").rename(tmp_path / "subtracted_rank1.mrcs")
    listing.write_text(listing.read_text().replace("particles.mrcs", "subtracted_rank1.mrcs"))

    job, said = covariance(listing, "--mask", protein_mask(tmp_path / "mask.mrc"))
    assert "what the signal subtraction left" in causes(job)
    assert ("distrust components at the mask's edge" in said) == (summary(job)["significant_components"] > 0)

    ok("mean", listing, "-o", job, "--force")  # the automatic mask is wide enough to hold much of it
    assert "may be what the signal subtraction left" in ok("covariance", job, *QUICKLY, "--force").err


def blob_map(points, width=0.014):
    return phantoms.Blobs(lambda state: points, width).volume(np.zeros((1, 1)), BOX)


def test_a_place_is_in_angstroms_along_x_y_and_z():
    mean = blob_map(PROTEIN)
    terrain = Terrain.of(np.array([mean, mean]), 10, FIELD, BOX)
    (place,) = locate(blob_map(np.array([[0.3, -0.2, 0.1]]), 0.04)[None], terrain)
    assert place.centre == pytest.approx((48, -32, 16), abs=0.5)
    assert place.radius == pytest.approx(0.04 * FIELD * np.sqrt(3 / 2), rel=0.1)
    assert place.ground == "empty"


@pytest.mark.parametrize(("resolution", "ground"), [(10, "belt"), (20, "unresolved")])
def test_a_map_without_fine_detail_shows_no_belt(resolution, ground):
    narrow, wide = (blob_map(belt(np.random.default_rng(9), width, count=100_000)) / 40 for width in (-0.01, 0.01))
    mean = blob_map(PROTEIN) + (narrow + wide) / 2
    terrain = Terrain.of(np.array([mean, mean]), resolution, FIELD, BOX)
    assert locate((wide - narrow)[None] / 2, terrain)[0].ground == ground
