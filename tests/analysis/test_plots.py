"""The charts that are written as files: no label is clipped, covered or left out."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from specvols_cli.analysis import landscape_plots, plots, quality_plots
from specvols_cli.analysis.quality import Quality
from specvols_cli.formats.jobs import landscapes
from specvols_cli.formats.jobs.results import MeanResult
from specvols_cli.pipeline.job import Job


def labels_of(figure):
    """The text and the extent of all that is written but the ticks."""
    figure.draw_without_rendering()
    texts = [*figure.texts, *(text for legend in figure.legends for text in legend.get_texts())]
    for panel in figure.axes:
        texts += [panel.title, panel.xaxis.label, panel.yaxis.label, *panel.texts]
    return [(text.get_text(), text.get_window_extent()) for text in texts if text.get_text()]


def check_layout(figure):
    labels = labels_of(figure)
    for text, extent in labels:
        assert figure.bbox.padded(1).contains(*extent.p0) and figure.bbox.padded(1).contains(*extent.p1), text
    for (first, one), (second, other) in combinations(labels, 2):
        assert not one.overlaps(other), (first, second)
    return [text for text, _ in labels]


def test_an_fsc_names_every_curve_and_has_an_axis_in_angstroms():
    curves = {f"r = {r}": np.ones(51) for r in range(2, 20)}
    figure = plots.fsc(np.arange(51) / 200, curves, "A title")
    assert set(check_layout(figure)) >= {*curves, "resolution (Å)"}
    assert [tick.get_text() for tick in figure.axes[0].get_xticklabels()] == ["20.0", "10.0", "6.7", "5.0", "4.0"]


def test_a_deposits_figure_fits_and_marks_nyquist(tiny_original, monkeypatch):
    mean = MeanResult.of(Job(tiny_original / "job"))
    quality = Quality.of(mean.halves, mean.mask, mean.field_of_view, np.random.default_rng(0))
    monkeypatch.setattr(plots, "png", check_layout)
    assert "State 1: 27.0 Å (Nyquist)" in quality_plots.figure_files(quality, None, "State 1")["png"]


@pytest.mark.slow
@pytest.mark.parametrize("plot", [landscape_plots.profile, landscape_plots.plane, landscape_plots.conditions])
def test_states_in_one_place_each_have_a_label_of_their_own(hinged, monkeypatch, plot):
    found = landscapes.stored(hinged / "landscape")[0]
    five = [0, 1, 1, 1, 1]
    names = np.array(["$apo", "a name that is far too long for the legend of any figure, $and more"])
    comparison = replace(found.comparison, names=names, shares=found.comparison.shares[:, five])
    crowded = replace(found, peaks=found.peaks[five], shares=found.shares[five], comparison=comparison)
    monkeypatch.setattr(plots, "png", check_layout)
    assert {text[0] for text in plot(crowded) if text[1:3] == ": "} == set("12345")
