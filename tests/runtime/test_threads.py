"""The thread pool's promises."""

import threading
import time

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


@pytest.mark.parametrize(("count", "items", "share"), [(2, 2, 1), (5, 2, 2), (8, 2, 4), (8, 1, 8), (8, 20, 1)])
def test_few_items_share_out_the_spare_threads(count, items, share):
    everyone = threading.Barrier(min(count, items) * share, timeout=30)

    def use_all_threads(item):
        if item < count:
            threads.each(lambda _: everyone.wait(), range(share))
        return threads.free()

    with context.running(count):
        assert threads.each(use_all_threads, range(items)) == [share] * items
        assert threads.free() == count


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


def test_no_more_threads_work_than_are_allowed():
    def name(_):
        time.sleep(0.002)
        return threading.current_thread().name

    assert len(set(threads.each(name, range(40), most=2))) <= 2


def test_parts_are_worth_a_thread():
    sizes = threads.each_part(lambda part: part.stop - part.start, 1000, least=300)
    assert sum(sizes) == 1000 and min(sizes[:-1], default=300) >= 300


@pytest.mark.parametrize(("count", "gibibytes", "teams"), [(4, 64, 1), (5, 64, 2), (32, 64, 8), (32, 5, 2), (32, 1, 1)])
def test_batches_grow_with_the_threads_only_where_there_is_memory(count, gibibytes, teams):
    assert threads.choose_teams(count, gibibytes << 30) == teams
