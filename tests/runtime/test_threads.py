"""The thread pool's promises, on which the back-projection relies."""

import threading

import numpy as np
import pytest

from specvols_cli.runtime import context, threads


@pytest.fixture(params=[1, 2, 5], autouse=True)
def thread_count(request):
    with context.running(request.param):
        yield


def test_results_keep_their_order_and_calls_nest():
    table = threads.each(lambda row: threads.each(lambda column: row * column, range(7)), range(20))
    assert table == np.outer(range(20), range(7)).tolist()


def test_an_item_may_wait_for_an_earlier_one():
    done = [threading.Event() for _ in range(50)]

    def follow(index):
        followed = index == 0 or done[index - 1].wait(30)
        done[index].set()
        return followed

    assert threads.each(follow, range(50)) == [True] * 50


def test_the_earliest_error_is_raised_and_the_pool_survives():
    def fail_from_three(index):
        if index >= 3:
            raise ValueError(index)

    with pytest.raises(ValueError, match=r"^3$"):
        threads.each(fail_from_three, range(100))
    assert threads.each(abs, [-1, -2, -3]) == [1, 2, 3]


@pytest.mark.parametrize(("length", "largest"), [(0, None), (1, None), (97, None), (1000, 16)])
def test_parts_cover_the_range_once(length, largest):
    parts = threads.each_part(lambda part: list(range(length))[part], length, largest)
    assert [index for part in parts for index in part] == list(range(length))
    assert all(0 < len(part) <= (largest or length) for part in parts)
