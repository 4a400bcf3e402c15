"""The landscape and the conditions in the explorer, and the commands of states."""

import re
import shlex
import shutil

import numpy as np
import pytest
from scipy.spatial import Delaunay
from support import invoke, ok, refused, relative_error, volume

import specvols_cli
from specvols_cli.formats.jobs import landscapes
from specvols_cli.pipeline.job import Job

pytestmark = pytest.mark.slow


def click_at(tab, place):
    pixel, size = tab.run(f"const {{cloud}} = explorer.dots; return [cloud.pixelOf({place}), cloud.size]")
    tab.pointer("cloud", (round(pixel[0] - size["width"] / 2), round(pixel[1] - size["height"] / 2)), pressed=True)


def error_of_shown_map(tab, folder, name):
    """As a share of the map's difference from the mean."""
    mean = volume(folder / "job/mean.mrc").ravel()
    expected = volume(folder / "landscape" / name).ravel()
    return relative_error(tab.array("explorer.molecule.sum.map") - mean, expected - mean)


def test_a_states_number_and_its_button_show_its_own_map(tab, complete):
    tab.open(complete / "job")
    tab.choose("map-view", "surface")
    tab["dot-legend"].find_elements("tag name", "button")[1].click()
    assert tab.text("showing").startswith("Showing state 2,")
    assert error_of_shown_map(tab, complete, "state_002.mrc") < 0.05
    click_at(tab, "cloud.states[0]")
    assert tab.text("showing").startswith("Showing state 1,")
    assert error_of_shown_map(tab, complete, "state_001.mrc") < 0.05


def test_the_discs_lie_on_the_cloud_and_show_the_landscapes_own_maps(tab, complete):
    found = landscapes.stored(complete / "landscape")[0]
    by_energy = np.argsort(found.energies, kind="stable")
    tab.open(complete / "job")
    tab.choose("map-view", "surface")
    tab.choose("dot-colour", "landscape")
    for up in ("eigenvector 2", "coordinate 2"):
        tab.choose("up", up)
        discs, dots = (tab.array(f"explorer.dots.cloud.{name}") for name in ("nodePixels", "pixels"))
        assert len(discs) == len(by_energy) and (Delaunay(dots).find_simplex(discs) >= 0).all()
        assert np.ptp(discs[:, 0]) > 0.8 * np.ptp(dots[:, 0])
    for disc in (discs[:, 0].argmin(), discs[:, 0].argmax()):
        click_at(tab, f"explorer.dots.nodes.place({disc})")
        node = by_energy[tab.run("return explorer.view.name.index")]
        energy = float(re.search(r"free energy of ([\d.]+)", tab.text("showing"))[1])
        assert energy == pytest.approx(found.energies[node], abs=0.06)
        assert error_of_shown_map(tab, complete, f"nodes/node_{node + 1:03d}.mrc") < 0.05


@pytest.fixture(scope="module")
def found_again(complete, tmp_path_factory):
    """The job after a second landscape, with three states and without --maps."""
    job = shutil.copytree(complete, tmp_path_factory.mktemp("again") / "project") / "job"
    ok("landscape", job, "-o", job.parent / "second", "--states", 3)
    return job


def test_a_states_command_is_refused_once_the_states_have_changed(tab, complete, found_again, tmp_path, monkeypatch):
    tab.open(complete / "job")
    tab["dot-legend"].find_elements("tag name", "button")[1].click()
    command = [*shlex.split(tab.text("map-command"))[1:-1], tmp_path / "state.star"]
    monkeypatch.chdir(found_again)
    refused(*command, naming="Reload report.html")
    assert not command[-1].exists()
    monkeypatch.chdir(complete / "job")
    assert ok(*command).out.startswith(f"{landscapes.stored(complete / 'landscape')[0].counts[1]} of")
    assert invoke("select", ".", "--states-id", "0", "-o", tmp_path / "all.star").code == 2


def test_a_landscape_without_maps_has_nearly_the_same_for_the_page(complete, found_again):
    def own_maps(found):
        return np.tensordot(found.node_amounts * np.sqrt(found.node_shares)[:, None], found.volumes, 1)

    coarse, fine = (landscapes.stored(folder)[0] for folder in (found_again, complete / "landscape"))
    assert relative_error(own_maps(coarse), own_maps(fine)) < 0.2


def test_the_landscapes_movie_stays_among_the_particles_and_ends_at_its_own_maps(complete, tmp_path):
    job = Job(complete / "job")
    found = landscapes.stored(complete / "landscape")[0]
    movie = specvols_cli.movie(job, tmp_path, landscape=complete / "landscape", frames=6, model="specvols")
    assert (Delaunay(job.coordinates()[:, :2]).find_simplex(movie.points[:, :2]) >= 0).all()

    first, last = (volume(complete / f"landscape/nodes/node_{node + 1:03d}.mrc") for node in found.peaks)
    of_averages = np.tensordot(np.diff(found.node_weights[found.peaks], axis=0), job.volumes(), 1)[0]
    error = relative_error(volume(movie.maps[-1]) - volume(movie.maps[0]), last - first)
    assert error < min(0.2, relative_error(of_averages, last - first))


def test_the_dots_can_be_coloured_by_condition(tab, complete):
    job = Job(complete / "job")
    samples = job.particles()["sample"].to_numpy()
    tab.open(job.path)
    tab.choose("dot-colour", "condition")
    pictures = {tab.picture("#cloud")}
    buttons = tab["dot-legend"].find_elements("tag name", "button")
    assert {button.text for button in buttons} == {"apo", "<b>bound"}
    for button in buttons:
        button.click()
        rows = np.flatnonzero((samples == button.text) & ~job.excluded())
        assert sorted(tab.array("explorer.selected.map(i => explorer.dots.particles.rows[i] - 1)")) == list(rows)
        assert tab.array("explorer.view.weights") == pytest.approx(job.eigenvectors()[rows].mean(0), abs=1e-5)
        pictures.add(tab.picture("#cloud"))
    assert len(pictures) == 3
