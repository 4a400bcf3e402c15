"""The deformed map, the bodies, an atomic model and local resolution in the explorer."""

import re

import numpy as np
import pytest
from PIL import ImageColor
from scipy import ndimage
from scipy.spatial.distance import cdist
from support import ok, refused, relative_error, volume, write_pdb

import specvols_cli
from specvols_cli.analysis.pictures import body_colour
from specvols_cli.analysis.resolution import local_resolution
from specvols_cli.formats.io import mrc
from specvols_cli.formats.jobs.results import MeanResult
from specvols_cli.formats.user.atoms import read_model
from specvols_cli.imaging import twists
from specvols_cli.report.explorer import backbone
from specvols_cli.simulation.scenes import FIELD_OF_VIEW

pytestmark = pytest.mark.slow
SHAPE = "explorer.molecule.surface.shape"


def shown(tab, name):
    return tab.array(f"{SHAPE}.{name}").reshape(-1, 3)


def values_at(path, positions):
    values = volume(path)
    return ndimage.map_coordinates(values, positions.T[::-1] * len(values) / FIELD_OF_VIEW, order=1)


def follows_legend(tab, ramp, values):
    """Whether the vertices' colours are those of these values in Å, between the two that the legend gives."""
    low, high = map(float, re.findall(r"([\d.]+) Å", tab.text("map-legend")))
    stops = np.array(ramp)
    expected = [np.interp(values, np.linspace(low, high, len(stops)), channel) for channel in stops.T]
    return np.abs(shown(tab, "colours") - np.transpose(expected)).mean() < 8


MOVEMENT = [(200, 206, 212), (250, 200, 90), (235, 115, 30), (165, 25, 30)]
RESOLUTION = [(25, 100, 200), (110, 190, 220), (240, 235, 190), (240, 150, 60), (190, 30, 45)]


def test_the_deformed_map_moves_and_is_coloured_as_deform_found(tab, complete):
    job = specvols_cli.Job(complete / "job")
    tab.open(job.path)
    tab.choose("map-view", "deformed map")
    tab["arrows"].click()
    at_rest = shown(tab, "positions")
    level = float(tab.text("level"))
    assert np.median(values_at(job.path / "canonical.mrc", at_rest)) == pytest.approx(level, rel=0.2)
    assert follows_legend(tab, MOVEMENT, values_at(job.path / "displacement.mrc", at_rest))
    tab.choose("map-colour", "local resolution")
    assert follows_legend(tab, RESOLUTION, values_at(job.path / "canonical_locres.mrc", at_rest))

    tab.slide("frame", 24)
    moves = job.model("deformed").displacements(at_rest - FIELD_OF_VIEW / 2, tab.array("explorer.view.weights"))
    assert relative_error(shown(tab, "positions") - at_rest, moves) < 0.05

    tab["arrows"].click()
    rings = shown(tab, "positions")[len(at_rest) :].reshape(-1, 5, 6, 3)
    arrows = rings[:, -1, 0] - rings[:, 0, 0]
    assert len(arrows) > 10 and cdist(arrows, moves).min(1).max() < 0.05 * np.abs(moves).max()

    tab.pointer("cloud", (-100, 0))
    assert "the nearest of the" in tab.text("showing")


def test_bodies_have_their_colours_and_their_poses(tab, complete):
    job = specvols_cli.Job(complete / "job")
    tab.open(job.path)
    tab.choose("map-view", "bodies")
    at_rest = shown(tab, "positions")
    colours = shown(tab, "colours")
    assert tab.text("map-legend").split() == ["body", "1", "body", "2"]
    tab.slide("frame", 1)
    moved = shown(tab, "positions")
    rotations, shifts = twists.motions(job.model("bodies").poses_at(tab.array("explorer.view.weights")))
    for index in range(2):
        own = (colours == ImageColor.getrgb(body_colour(index + 1)[1])).all(1)
        densities = values_at(job.path / f"body_{index + 1:02d}.mrc", at_rest[own])
        assert np.median(densities) == pytest.approx(float(tab.text("level")), rel=0.2)
        expected = (at_rest[own] / FIELD_OF_VIEW - 0.5) @ rotations[index].T + shifts[index] + 0.5
        assert moved[own] == pytest.approx(expected * FIELD_OF_VIEW, abs=0.01)
    assert np.abs(moved - at_rest).max() > 5


def test_the_atoms_move_as_in_movie(tab, complete, tmp_path):
    ok("movie", complete / "job", "-o", tmp_path, "--atoms", complete / "model.pdb")
    at_rest = read_model(complete / "model.pdb").positions
    tab.open(complete / "job")
    assert tab["map-view"].get_property("value") == "atoms"
    pictures = {tab.picture("#surface")}
    for frame in (1, 24):
        tab.slide("frame", frame)
        atoms = tab.array("explorer.molecule.scene.positionsIn(explorer.shown.conformation)")
        expected = read_model(tmp_path / f"frame_{frame:03d}.pdb").positions
        assert np.abs(atoms - expected).max() < 0.2 < 5 < np.abs(atoms - at_rest).max()
        pictures.add(tab.picture("#surface"))
    tab.choose("map-colour", "by chain")
    assert tab.text("map-legend") == "chain A" and len(pictures | {tab.picture("#surface")}) == 4


def test_the_listed_commands_end_with_the_model(complete):
    assert "specvols report repeat --atoms ../model.pdb</pre>" in (complete / "job/report.html").read_text()


def test_a_model_that_cannot_be_shown_is_refused_and_the_report_stays(complete, tiny):
    before = (tiny / "job/report.html").read_bytes()
    refused("report", tiny / "job", "--atoms", complete / "model.pdb", naming=["model.pdb", "specvols deform"])
    refused("report", tiny / "job", "--atoms", tiny / "absent.pdb", naming="absent.pdb")
    assert (tiny / "job/report.html").read_bytes() == before


def test_local_resolution_is_measured_only_when_it_is_asked_for(tab, tiny):
    tab.open(tiny / "job")
    assert "local resolution" not in tab.text("map-colour")
    ok("report", tiny / "job", "--local-resolution")
    tab.open(tiny / "job")
    tab.choose("map-colour", "local resolution")
    halves = MeanResult.of(specvols_cli.Job(tiny / "job")).halves
    mrc.write_map(tiny / "locres.mrc", local_resolution(halves, FIELD_OF_VIEW), FIELD_OF_VIEW / 16)
    assert follows_legend(tab, RESOLUTION, values_at(tiny / "locres.mrc", shown(tab, "positions")))


def test_a_backbone_breaks_at_gaps_and_chains_and_is_thinned_if_it_is_long(tmp_path, monkeypatch):
    along = np.r_[0:6, 10:16] * 3.8
    lines = write_pdb(tmp_path / "model.pdb", np.c_[along, along * 0, along * 0]).read_text().splitlines()[:-1]
    lines[9:] = [line.replace("GLY A", "GLY B") for line in lines[9:]]
    lines[1] += "\n" + lines[1].replace(" CA ", " CB ")
    lines.append("HETATM   99 CA    CA B  99      60.000   0.000   0.000  1.00 30.00          CA")
    (tmp_path / "model.pdb").write_text("\n".join(lines))
    model = read_model(tmp_path / "model.pdb")
    traced = backbone.Backbone.of(model)
    assert model.positions[traced.rows, 0] == pytest.approx(along)
    assert np.flatnonzero(~traced.joined).tolist() == [0, 6, 9] and traced.chain_names == ["A", "B"]
    monkeypatch.setattr(backbone, "MOST_ATOMS", 6)
    assert backbone.Backbone.of(model).joined.tolist() == [False, True, True, False, True, False]
