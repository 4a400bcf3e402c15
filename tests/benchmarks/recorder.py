"""Run a specvols command, and record where its processor time goes. `scaling.py` starts it and reads the records.

    python tests/benchmarks/recorder.py FOLDER run PARTICLES.star -o JOB --threads 32

Only processor time is counted, never the clock's, so the record holds with more workers than cores.
"""

import atexit
import ctypes
import json
import signal
import sys
import threading
import time
from collections import Counter
from contextlib import contextmanager
from functools import wraps
from pathlib import Path

import numba
import numpy as np
from peaks import measuring
from scaling import WAKING, finishing_time

from specvols_cli.commands.main import main
from specvols_cli.pipeline.runner import Runner
from specvols_cli.runtime import ranks, threads

PACKAGE = str(Path(threads.__file__).parents[1])
TICK = 0.004  # seconds of processor time between samples: the kernel's own tick
MOST_PLACES = 4096
SERIAL = 0  # the place of all code outside a parallel region
NAP = 0.002  # seconds between looks at ranks that are still at work
CALLERS = 4  # functions of the package that name a place


def name_of(frame):
    """The innermost few of the package's functions on this stack, without the runtime's own."""
    names = []
    while frame and len(names) < CALLERS:
        file = frame.f_code.co_filename
        if file.startswith(PACKAGE) and "/runtime/" not in file:
            name = frame.f_code.co_qualname
            names.append("imports" if name == "<module>" else f"{Path(file).stem}.{name}:{frame.f_lineno}")
        frame = frame.f_back
    return "imports" if "imports" in names else " < ".join(names) or "other"


class LockSampler:
    """Asks at each tick of processor time, in whichever thread is running, whether it holds Python's lock.

    The handler is compiled, since one in Python would run later, and always with the lock.
    """

    def __init__(self):
        self.counts = np.zeros((1 + MOST_PLACES, 2), np.int64)  # the last row holds the present place
        holds_lock = ctypes.CFUNCTYPE(ctypes.c_int)(("PyGILState_Check", ctypes.pythonapi))
        as_pointer = numba.extending.intrinsic(self._as_pointer)
        address = self.counts.ctypes.data

        @numba.cfunc("void(int32)")
        def on_tick(_):
            counts = as_pointer(address)
            counts[2 * counts[2 * MOST_PLACES] + holds_lock()] += 1

        self.handler = on_tick
        ctypes.CDLL(None).signal(signal.SIGPROF, ctypes.c_void_p(on_tick.address))
        signal.setitimer(signal.ITIMER_PROF, TICK, TICK)

    @staticmethod
    def _as_pointer(_, address):
        pointer = numba.types.CPointer(numba.int64)

        def generate(context, builder, signature, arguments):
            return builder.inttoptr(arguments[0], context.get_value_type(pointer))

        return pointer(numba.int64), generate

    def enter(self, place):
        self.counts[MOST_PLACES, 0] = place


class Task:
    """Its processor time, and its span: how long it would take if the threads that it shares work with had cores."""

    def __init__(self):
        self.seconds = 0.0
        self.span = 0.0

    def _add(self, seconds):
        self.seconds += seconds
        self.span += seconds

    def run(self, function, item):
        started = time.thread_time()
        result = function(item)
        self._add(time.thread_time() - started)
        return result

    def share_out(self, work, tasks, workers):
        """While it runs, `work` does these further tasks. They count in place of its own thread's time."""
        started = time.thread_time()
        results = work()
        self._add(started - time.thread_time())
        self.seconds += sum(task.seconds for task in tasks)
        self.span += finishing_time([task.span for task in tasks], workers) + WAKING * (workers - 1)
        return results


class Recorder:
    def __init__(self):
        self.places = {"serial": SERIAL}
        self.regions = []  # the place, each task's seconds, the most threads that may work on them, and their spans
        self.nested = threading.local()  # what the task on this thread has had other threads do
        self.serial = Counter()  # seconds by the function that spent them
        self.waited = 0.0  # for other ranks, or within MPI
        self.elsewhere = False  # whether the main thread is in a region, or in MPI
        self.serial["imports"] = time.thread_time()
        before = time.process_time()
        self.lock = LockSampler()
        self.own_cost = time.process_time() - before
        self.last = time.thread_time()
        signal.signal(signal.SIGVTALRM, lambda _, frame: self.charge(frame))
        signal.setitimer(signal.ITIMER_VIRTUAL, TICK, TICK)

    def charge(self, frame):
        """Put the main thread's time since the last look down to the code that it is in."""
        if not self.elsewhere:
            now = time.thread_time()
            self.serial[name_of(frame)] += now - self.last
            self.last = now

    @contextmanager
    def away(self, place):
        self.charge(sys._getframe())
        self.elsewhere = True
        self.lock.enter(place)
        try:
            yield
        finally:
            self.lock.enter(SERIAL)
            self.last = time.thread_time()
            self.elsewhere = False

    def place(self, name):
        return self.places.setdefault(name, len(self.places))

    def timing_tasks(self, each):
        def timed_each(function, items, most=None):
            items = list(items)
            outer = getattr(self.nested, "task", None)
            if len(items) < 2 or (outer and threads.free() == 1):
                return each(function, items, most)
            tasks = [Task() for _ in items]

            def timed(index):
                before, self.nested.task = getattr(self.nested, "task", None), tasks[index]
                try:
                    return tasks[index].run(function, items[index])
                finally:
                    self.nested.task = before

            if outer:
                workers = min(threads.free(), len(items), most or len(items))
                return outer.share_out(lambda: each(timed, range(len(items)), most), tasks, workers)
            place = self.place(name_of(sys._getframe()))
            with self.away(place):
                results = each(timed, range(len(items)), most)
            seconds, spans = [task.seconds for task in tasks], [task.span for task in tasks]
            self.regions.append((place, seconds, most or len(items), spans))
            return results

        return timed_each

    def napping(self, join):
        """MPI spins while it waits, which would take the cores from the ranks that it waits for."""
        recorder = self

        class World:
            def __init__(self, world):
                self.world = world

            def __getattr__(self, name):
                collective = getattr(self.world, name)
                return recorder.after_all_arrive(self.world, collective) if callable(collective) else collective

        @wraps(join)
        def joined():
            started = time.thread_time()
            with self.away(self.place("MPI")):
                join()
            self.waited += time.thread_time() - started
            if ranks._world is not None and not isinstance(ranks._world, World):
                ranks._world = World(ranks._world)

        return joined

    def after_all_arrive(self, world, collective):
        def call(*arguments, **keywords):
            started = time.thread_time()
            with self.away(self.place("MPI")):
                arrived = world.Ibarrier()
                while not arrived.Test():
                    time.sleep(NAP)
                result = collective(*arguments, **keywords)
            self.waited += time.thread_time() - started
            return result

        return call

    def save(self, folder):
        for timer in (signal.ITIMER_PROF, signal.ITIMER_VIRTUAL):
            signal.setitimer(timer, 0)
        record = {
            "seconds": time.process_time() - self.own_cost - self.waited,
            "waited": self.waited,
            "serial": self.serial,
            "places": list(self.places),
            "ticks": self.lock.counts[: len(self.places)].tolist(),  # without the lock, and with it
            "regions": self.regions,
        }
        (folder / f"rank{ranks.index()}.json").write_text(json.dumps(record))


if __name__ == "__main__":
    records = Path(sys.argv.pop(1))
    recorder = Recorder()
    threads.each = recorder.timing_tasks(threads.each)
    ranks.join = recorder.napping(ranks.join)
    Runner.update = measuring(Runner.update)
    atexit.register(recorder.save, records)
    main()
