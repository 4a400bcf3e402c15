"""The arithmetic by which the benchmark predicts many cores."""

import pytest
from benchmarks.scaling import Record, finishing_time, slowing_by_lock


def test_tasks_go_in_order_to_the_first_free_core():
    assert [finishing_time([3, 1, 1, 2], cores) for cores in (1, 2, 8)] == [7, 4, 3]


def test_the_lock_bounds_the_speed_up():
    assert slowing_by_lock(0, 32) == slowing_by_lock(0.3, 1) == 1
    assert slowing_by_lock(0.1, 2) == pytest.approx(1.01)  # each finds the other there a tenth of the time
    assert 128 / slowing_by_lock(0.1, 128) == pytest.approx(10)


def test_a_prediction_follows_amdahls_law():
    tasks = [1.0] * 100
    record = Record(110, 0, {"imports": 10}, ["serial", "pass"], [[0, 10], [100, 0]], [(1, tasks, 100, tasks)])
    assert record.lock_share == pytest.approx(1 / 11) and record.chain == 11
    assert [record.predicted(cores) for cores in (1, 4, 100)] == pytest.approx([110, 35, 11], rel=1e-3)


@pytest.mark.parametrize(("ticks", "seconds"), [([100, 0], 2), ([50, 50], 8)])
def test_tasks_that_share_out_their_work_take_their_span_unless_the_lock_holds_them(ticks, seconds):
    record = Record(16, 0, {}, ["serial", "halves"], [[0, 0], ticks], [(1, [8.0, 8.0], 2, [2.0, 2.0])])
    assert record.predicted(8) == pytest.approx(seconds, rel=1e-2)
