"""Refined poses go back to RELION through `select` and the External job."""

import numpy as np
import pytest
import starfile
from support import ok, refused

from specvols_cli import Job

POSE = ["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi", "rlnOriginXAngst", "rlnOriginYAngst"]
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder = tmp_path_factory.mktemp("refined")
    ok("simulate", "hinge", "-o", folder, "--box", 24, "-n", 800, "--noise", 0.5, "--flaws", "poses")
    ok("external", "--in_parts", folder / "particles.star", "--o", folder / "job")
    assert Job(folder / "job").summary()["poses_refined"]
    return folder


def poses(path):
    return starfile.read(path)["particles"].set_index("rlnImageName")[POSE]


def selected(project, tmp_path, *options):
    result = ok("select", project / "job", "--state", 1, "-o", tmp_path / "s.star", "--force", *options)
    return poses(tmp_path / "s.star"), result.err


def test_select_says_which_poses_it_wrote(project, tmp_path):
    given, said = selected(project, tmp_path)
    assert given.equals(poses(project / "particles.star").loc[given.index])
    assert "the input's poses" in said and "--poses refined" in said
    refined, said = selected(project, tmp_path, "--poses", "refined")
    assert np.allclose(refined, poses(project / "job/particles_refined.star").loc[given.index], atol=1e-3)
    assert "the refined poses" in said and np.median(abs(refined - given)) > 0.1


def test_select_writes_a_bodys_poses(project, tmp_path):
    refused("select", project / "job", "--body", 2, "-o", tmp_path / "s.star", naming="specvols bodies")
    ok("bodies", project / "job")
    written, said = selected(project, tmp_path, "--body", 2)
    assert np.allclose(written, poses(project / "job/body_02_particles.star").loc[written.index], atol=1e-3)
    assert "body 2" in said
    refused("select", project / "job", "--body", 99, "-o", tmp_path / "t.star", naming="no body 99")


def nodes(job):
    table = starfile.read(job / "RELION_OUTPUT_NODES.star")
    names = table["rlnPipeLineNodeName"].str.rpartition("/")[2]
    return dict(zip(names, table["rlnPipeLineNodeTypeLabel"], strict=True))


def test_the_external_job_lists_the_refined_particles_and_the_half_maps(project):
    listed = nodes(project / "job")
    assert listed["particles_refined.star"] == listed["particles.star"] == "ParticlesData.star.relion"
    assert listed["mean_half1.mrc"] == listed["mean_half2.mrc"] == "DensityMap.mrc.halfmap"


def test_the_external_job_lists_a_tilt_series_optimisation_set(tmp_path):
    ok("simulate", "still", "-o", tmp_path, "--box", 16, "-n", 60, "--tilts", 3, "--noise", 1)
    ok("external", "--in_parts", tmp_path / "optimisation_set.star", "--o", tmp_path / "job", "--no-refine")
    listed = nodes(tmp_path / "job")
    assert listed["particles_optimisation_set.star"] == "TomoOptimisationSet.star.relion"
    assert "particles_refined.star" not in listed
    table = Job(tmp_path / "job").particles()
    assert len(table) == 60 and table["rlnTomoName"][0] == "TS_001"
    asked = ok("select", tmp_path / "job", "--poses", "refined", "-o", tmp_path / "s.star")
    assert "has not refined" in asked.err and "the input's poses" in asked.err
