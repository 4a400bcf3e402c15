"""`simulate two-samples`, the guide's practice set."""

import numpy as np
import pytest
import starfile
from support import invoke, ok


def test_each_sample_has_its_own_optics_group_micrographs_and_shares(tmp_path):
    ok("simulate", "two-samples", "-o", tmp_path, "--box", 8, "-n", 601, "--flaws", "ice")
    particles = starfile.read(tmp_path / "particles.star")["particles"]
    particles["degrees"] = np.degrees(np.load(tmp_path / "truth.npz")["states"][:, 0]).round()
    samples = particles.groupby("rlnOpticsGroup")
    assert list(samples.size()) == [301, 300]
    assert set(particles.degrees) == {0, 20}
    assert list(samples.degrees.mean() / 20) == pytest.approx([0.2, 0.6], abs=0.085)  # three errors of sampling
    assert particles.groupby("rlnMicrographName").rlnOpticsGroup.nunique().max() == 1


def test_tilt_series_are_refused_rather_than_written_as_one_sample(tmp_path):
    result = invoke("simulate", "two-samples", "-o", tmp_path, "--tilts", 3)
    assert result.code == 2 and "one sample" in result.err
    assert not any(tmp_path.iterdir())
