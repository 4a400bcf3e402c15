"""Naming the particles' conditions: by a column, or by patterns."""

import numpy as np
import pytest
from files_support import cs_fields, edit, write_cs
from support import ok, refused, summary

from specvols_cli.formats.particles.reader import read_particles
from specvols_cli.formats.user.conditions import read_conditions
from specvols_cli.pipeline.job import Job
from specvols_cli.pipeline.session import Session
from specvols_cli.runtime.errors import InputError

N = 180
THIRD = np.arange(N) // 60
MICROGRAPHS = [f"MotionCorr/job002/grid{third + 1}_{row // 10:03d}.mrc" for row, third in enumerate(THIRD)]


@pytest.fixture
def listing(tmp_path):
    ok("simulate", "still", "-o", tmp_path, "-n", N, "--box", 16, "--noise", 0.3)
    times = np.array(["10 min", "5 min", "0.5 min"])[THIRD]
    return edit(tmp_path / "particles.star", 1, rlnMicrographName=MICROGRAPHS, myTime=times)


def by_patterns(listing, text):
    table = listing.with_name("samples.txt")
    table.write_text(text)
    return read_conditions(str(table), read_particles(listing))


def test_a_columns_values_come_in_the_order_of_their_numbers(listing):
    conditions, warnings = read_conditions("_MYTIME", read_particles(listing))
    assert conditions.names == ["0.5 min", "5 min", "10 min"] and not warnings
    assert np.array_equal(conditions.of_particle, 2 - THIRD)


@pytest.mark.parametrize(
    "text",
    [
        "grid2_* with drug\ngrid[13]_* apo\n",
        "pattern,condition\n*/grid2_*,with drug\n,\ngrid1*,apo\ngrid3*,apo\n",
        '# samples\n"grid2_???"\t"with drug"\r\n'
        + "".join(f"{name};apo\n" for name in MICROGRAPHS if "2_" not in name),
    ],
)
def test_patterns_match_names_with_or_without_folder_and_suffix(listing, text):
    conditions, warnings = by_patterns(listing, text)
    assert conditions.names == ["with drug", "apo"] and not warnings
    assert np.array_equal(conditions.of_particle, THIRD != 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("grid1* a\ngrid2* b\n", "no pattern for the micrograph MotionCorr/job002/grid3_012.mrc .6 of 18"),
        ("grid1* a\ngrid* b\n", "lines 1 and 2 put .* in both a and b"),
        ("grid1* a\ngrid2*\n", "line 2 does not have two cells"),
        ("* a\n", "every particle in one condition"),
        ("# nothing\n", "is empty"),
    ],
)
def test_a_table_must_give_each_particle_one_condition(listing, text, message):
    with pytest.raises(InputError, match=message):
        by_patterns(listing, text)


def test_idle_patterns_and_small_conditions_draw_warnings(listing):
    conditions, warnings = by_patterns(listing, "gird1* c\ngrid[12]* a\n*_01[2-6] a\n*_017 b\n")
    assert conditions.names == ["a", "b"]
    assert "line 1: the pattern gird1* matches no micrograph" in warnings[0] and "b (10)" in warnings[1]


def test_cryosparc_has_its_fields_and_relions_names_for_them(listing):
    fields = cs_fields(read_particles(listing).acquisition)
    fields |= {"ctf/exp_group_id": THIRD.astype("u4") + 7, "location/micrograph_path": np.array(MICROGRAPHS, "S")}
    path = write_cs(listing.with_suffix(".cs"), fields)
    for choice in ("ctf/exp_group_id", "rlnOpticsGroup", "rlnMicrographName"):
        conditions = read_conditions(choice, read_particles(path))[0]
        assert np.array_equal(conditions.of_particle, np.arange(N) // 10 if "Micrograph" in choice else THIRD)
    assert by_patterns(path, "grid1* a\ngrid[23]* b\n")[0].counts.tolist() == [60, 120]


def test_a_job_keeps_its_conditions_through_an_expansion(listing, tmp_path):
    job = tmp_path / "job"
    refused("mean", listing, "-o", job, "--conditions", "myTimes", naming="Did you mean myTime?")
    refused("mean", listing, "-o", job, "--conditions", "rlnImageName", naming="180 conditions")
    refused("mean", listing, "-o", job, "--conditions", "rlnOpticsGroupName", naming="one condition, opticsGroup1")
    ok("mean", listing, "-o", job, "--conditions", "myTime", "--sym", "C2")
    conditions = Session(Job(job)).conditions
    assert conditions.names == summary(job)["conditions"] == ["0.5 min", "5 min", "10 min"]
    assert np.array_equal(conditions.of_particle, np.repeat(2 - THIRD, 2))
    refused("mean", listing, "-o", job, "--sym", "C2", naming="conditions")
