"""Whole jobs that are large enough for the paths which small ones never take."""

import numpy as np
import pytest
from support import ok, particle_maps, relative_error, summary

from specvols_cli.imaging import fourier
from specvols_cli.simulation import scenes

pytestmark = pytest.mark.slow


def true_and_estimated(data, job, rows):
    truth = np.load(data / "truth.npz")
    estimated = particle_maps(job, slice(rows))
    true = [scenes.phantom(truth).volume(state[None], estimated.shape[-1]) for state in truth["states"][:rows]]
    return np.array(true), estimated


def explained(true, estimated):
    return 1 - relative_error(estimated - estimated.mean(0), true - true.mean(0)) ** 2


def test_a_job_of_96_pixels(tmp_path):
    """Beyond the kept frequencies, the precise projector and the working boxes, with a pooled band."""
    ok("simulate", "hinge", "-o", tmp_path, "--box", 96, "-n", 1200, "--noise", 4)
    ok("run", tmp_path / "particles.star", "-o", tmp_path / "job")
    facts = summary(tmp_path / "job")
    true, estimated = true_and_estimated(tmp_path, tmp_path / "job", 6)
    fsc = fourier.shell_correlation(*fourier.to_spectrum(np.array([true[0], estimated[0]])))
    assert facts["significant_components"] >= 2 and facts["resolution"] < 7
    assert explained(true, estimated) > 0.75
    assert fsc[:20].min() > 0.9 and fsc[33:37].mean() > 0.3  # the unpadded projector's shells start at 32


def test_a_job_with_more_than_24_volumes(stretch, tmp_path):
    """Long rows in the back-projection, and more volumes than are coupled."""
    ok("laplacian", tmp_path, "--from", stretch / "job", "-r", 33)
    vectors = np.load(tmp_path / "laplacian.npz")["eigenvectors"]
    ok("specvols", tmp_path)
    assert len(list(tmp_path.glob("specvol_*.mrc"))) == 33
    assert np.allclose(vectors.T @ vectors / len(vectors), np.eye(33), atol=0.01)
    many, few = (explained(*true_and_estimated(stretch / "data", job, 30)) for job in (tmp_path, stretch / "job"))
    assert many > max(few - 0.03, 0.65)
