"""The landscape in the explorer."""

import re
import shlex
import shutil
from dataclasses import replace

import numpy as np
import pytest
from support import ok, relative_error

from specvols_cli.formats.jobs import landscapes
from specvols_cli.pipeline.job import Job
from specvols_cli.report.answer import answer
from specvols_cli.report.result import Result

pytestmark = pytest.mark.slow


def test_the_landscapes_states_and_places_can_be_shown(tab, two_state, tmp_path):
    job = Job(shutil.copytree(two_state, tmp_path / "project") / "job")
    ok("landscape", job.path, "-o", tmp_path / "landscape")
    found = landscapes.latest(job)
    tab.open(job.path)
    assert f"{found.shares[1]:.1%}" in tab.text("answer") and "specvols landscape" not in tab.text("answer")
    result = Result.of(job.model(), job.particle_set().acquisition)
    assert "A doubt." in answer(replace(result, landscape=replace(found, warnings=["A doubt."])))
    tab["dot-legend"].find_elements("tag name", "button")[1].click()
    shown = tab.run("return Array.from(explorer.map)")
    assert relative_error(shown, np.tensordot(found.weights[1], job.volumes(), 1).ravel()) < 0.01
    command = shlex.split(tab.text("map-command"))
    assert ok(*command[1:-1], tmp_path / "state.star").out.startswith(f"{found.counts[1]} of")
    pixel, size = tab.run("return [explorer.cloud.pixelOf(explorer.states[0]), explorer.cloud.size]")
    number = round(pixel[0] - size["width"] / 2), round(pixel[1] - size["height"] / 2)
    tab.pointer("cloud", number, pressed=True)
    assert tab.text("showing").startswith("Showing state 1,")
    assert tab.run("return [...explorer.view.weights]") == pytest.approx(found.weights[0], abs=1e-6)
    tab.choose("dot-colour", "landscape")
    tab.pointer("cloud", (0, 0))
    energy = float(re.search(r"free energy of ([\d.]+)", tab.text("showing"))[1])
    alike = np.isclose(found.node_weights, tab.run("return [...explorer.view.weights]"), atol=1e-6).all(1)
    assert energy == pytest.approx(found.energies[alike].min(), abs=0.06)  # of nodes in one place, the lowest is on top
