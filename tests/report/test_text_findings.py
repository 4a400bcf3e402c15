"""What the page tells of the bodies, the deformation, the states, the conditions and the deposit."""

import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from report_support import TWO_SUBUNITS, result_of, section_of, text_of

from specvols_cli.formats.jobs.landscape_findings import Parts
from specvols_cli.report import charts
from specvols_cli.report.sections import moves, populations
from specvols_cli.report.states import share_text

pytestmark = pytest.mark.slow
JARGON = (
    r"\banchors?\b|\bnodes?\b|particle's error|did not fit|log likelihood|held-out|\bnats\b|\+-|\d degrees"
    r"|[\d)] A\b(?! [a-z]+ (is|was|has))|A\^2|(?<![\d.,])\b1 (eigenvectors|components|states|coordinates|volumes)"
)


@pytest.fixture(scope="module")
def page(hinged):
    return (hinged / "job/report.html").read_text()


def test_the_page_speaks_in_a_biologists_words(page, spin, still):
    for text in (page, *((folder / "job/report.html").read_text() for folder in (spin, still))):
        assert not re.search(JARGON, text_of(text))


def test_the_first_lines_name_the_part_that_moves_and_its_turn(hinged):
    said = text_of(moves.moves(result_of(hinged / "job")))
    degrees = re.search(r"Body 2 \(orange\), \d+% of the molecule, turns by (\d+)°", said)[1]
    assert 15 < int(degrees) < 30  # the states are 20° apart, and noise widens the range
    assert re.search(r"displaced from its average shape by \d\.\d ± \d\.\d Å", said)


def test_without_a_model_of_the_motion_they_give_the_surfaces_shift(hinged, still):
    plain = replace(result_of(hinged / "job"), bodies=None, deform=None)
    shift = re.search(r"surface shifts by up to (\d+) Å", text_of(moves.moves(plain)))[1]
    assert 4 < int(shift) < 20  # 20° carry the head's far end about 16 Å, and a voxel is 13.5 Å
    assert moves.moves(result_of(still / "job")) == ""


def test_the_table_says_what_each_state_is(hinged):
    result = result_of(hinged / "job")
    by_bodies = populations.descriptions(result, result.states)[1]
    assert int(re.search(r"body 2 \(orange\) is turned by (\d+)°", by_bodies)[1]) == pytest.approx(20, abs=5)
    assert "its surface lies up to" in populations.descriptions(replace(result, bodies=None), result.states)[1]
    parts = Parts(np.full((1, 3), 108.0), np.array([0.1]), np.array([[0.6, 0.5, 0.7]]), np.array([[1.0], [0.0]]))
    said = text_of(populations.states(replace(result, landscape=replace(result.landscape, parts=parts))))
    assert "Has A." in said and "Lacks A." in said and "A 60.0% (50.0 to 70.0%) 10.0% (0, 0, 0) Å" in said


def test_subunits_are_counted_beside_what_chance_would_give(hinged):
    result = result_of(hinged / "job")
    result = replace(result, landscape=replace(result.landscape, subunits=TWO_SUBUNITS))
    assert populations.descriptions(result, result.states)[0].endswith("1 in state 2, in the order 2 1.")
    said = text_of(populations.subunits(result))
    assert "0.50 kT" in said and "1 20.0% (10.0 to 30.0%) 48.0%" in said


def test_the_conditions_stand_side_by_side(hinged, page):
    first, second = result_of(hinged / "job").landscape.comparison.shares
    section = section_of(page, "conditions")
    assert f"State 2 {share_text(*first[1])} {share_text(*second[1])}" in text_of(section)
    assert re.search(r"State \d holds [\d.]+% in condition 1 and [\d.]+% in condition 2", text_of(page))
    assert "kT" in text_of(section) and section.count('class="portrait"') == 6


def test_the_deformation_and_the_deposit_are_told(hinged, page):
    deform = result_of(hinged / "job").deform
    said = text_of(section_of(page, "deformation"))
    assert f"after: {deform.resolution:.1f} Å (Nyquist)" in said and said.count("Local resolution") == 2
    named = re.findall(r"state_NNN\S+|\w+\.(?:csv|txt|cxc)", text_of(section_of(page, "paper")))
    assert len(named) > 10 and all((hinged / "paper" / name.replace("NNN", "002")).exists() for name in named)


def test_an_fsc_names_all_its_curves_and_has_an_axis_in_angstroms():
    curves = {f"<volume {number}>": np.ones(51) for number in range(7)}
    said = text_of(charts.fsc(curves, field_of_view=200).figure(""))
    assert all(name in said for name in curves) and "20.0 10.0 6.7 5.0 4.0" in said and "resolution (Å)" in said


def test_a_report_needs_none_of_the_libraries_that_are_slow_to_import(tiny):
    script = (
        "import sys; from specvols_cli.commands.main import cli; cli(['report', sys.argv[1]], standalone_mode=False);"
        "print(*{'matplotlib', 'scipy.stats'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script, tiny / "job"], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == ""
