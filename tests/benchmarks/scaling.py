"""Predict how `run`, or one stage, scales to more cores than this machine has, from its workers' processor time.

    python tests/benchmarks/scaling.py PARTICLES.star [--threads 2 8 32 128] [--ranks 8 8x4] [-- OPTIONS OF RUN]
    python tests/benchmarks/scaling.py JOB --stage deform [...]

Each number of threads is really run, however few the cores. `recorder.py` notes the time of each task in each parallel
region, the time between the regions, and how much of either holds Python's lock. The prediction plays the tasks back on
that many cores. It knows nothing of memory bandwidth, disks or messages between ranks, so it is an upper bound.
"""

import argparse
import heapq
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

RECORDER = [sys.executable, Path(__file__).with_name("recorder.py")]
WAKING = 20e-6  # seconds to start one more worker on a region: about a switch between threads and back


def finishing_time(tasks, cores):
    """Each core takes the next task when it is free."""
    free_at = [0.0] * min(cores, len(tasks))
    for seconds in tasks:
        heapq.heapreplace(free_at, free_at[0] + seconds)
    return max(free_at)


def slowing_by_lock(share, workers):
    """How much longer work takes when so many workers each need one lock for this share of it.

    This is the mean-value analysis of a closed queue.
    """
    queue = 0.0
    for count in range(1, workers + 1):
        at_lock = share * (1 + queue)
        cycle = 1 - share + at_lock
        queue = count * at_lock / cycle
    return cycle


@dataclass
class Record:
    seconds: float  # of processor time, outside waits
    waited: float
    serial: dict
    places: list
    ticks: list
    regions: list

    @classmethod
    def read(cls, path):
        return cls(**json.loads(path.read_text()))

    @property
    def lock_share(self):
        free, held = map(sum, zip(*self.ticks, strict=True))
        return held / (free + held)

    def lock_share_at(self, place):
        free, held = self.ticks[place]
        return held / max(free + held, 1)

    @property
    def chain(self):
        """The longest chain of work that cannot overlap."""
        return sum(self.serial.values()) + sum(max(spans) for *_, spans in self.regions)

    def predicted_by_place(self, cores):
        seconds = Counter()
        for place, tasks, most, spans in self.regions:
            workers = min(cores, len(tasks), most)
            with_helpers = round(workers * sum(tasks) / max(sum(spans), 1e-9))
            slowing = slowing_by_lock(self.lock_share_at(place), max(with_helpers, workers))
            together = finishing_time(spans, workers) * slowing + WAKING * (workers - 1)
            seconds[place] += min(together, sum(tasks) + WAKING * (workers - 1))  # they can at worst take turns
        return seconds

    def predicted(self, cores):
        """The time that is in neither a task nor the main thread is mostly that of the FFT's own threads."""
        serial = sum(self.serial.values())
        elsewhere = max(self.seconds - serial - sum(sum(tasks) for _, tasks, *_ in self.regions), 0)
        return serial + sum(self.predicted_by_place(cores).values()) + elsewhere / cores

    def print_profile(self, cores, lines):
        """Where the predicted time goes."""
        print(f"  serial, {sum(self.serial.values()):.2f} s:")
        for name, seconds in Counter(self.serial).most_common(lines):
            print(f"  {seconds:7.2f}  {name}")
        work = Counter()
        for place, tasks, *_ in self.regions:
            work[place] += sum(tasks)
        print("  regions (predicted seconds, processor seconds, share under the lock):")
        for place, seconds in self.predicted_by_place(cores).most_common(lines):
            print(f"  {seconds:7.2f} {work[place]:7.2f} {self.lock_share_at(place):4.0%}  {self.places[place]}")


def prepared_command(args, job):
    """The command that writes this job. A single stage works on a copy of the given one."""
    if not args.stage:
        return ["run", args.input.resolve(), "-o", job, *args.options]
    shutil.copytree(args.input, job, dirs_exist_ok=True)
    return [args.stage, job, *args.options]


def record(args, folder, threads, ranks=1):
    """Each rank's record. One that is in the folder already is used again."""
    folder = folder / f"{ranks}x{threads}"
    if not (folder / "rank0.json").exists():
        folder.mkdir(parents=True, exist_ok=True)
        mpirun = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
        launcher = [mpirun, "-n", ranks] if ranks > 1 else []
        work = prepared_command(args, folder / "job")
        command = [*launcher, *RECORDER, folder, *work, "--force", "--threads", threads]
        with (folder / "log").open("w") as log:
            if subprocess.run(list(map(str, command)), stdout=log, stderr=log).returncode:
                sys.exit((folder / "log").read_text()[-3000:])
    return [Record.read(folder / f"rank{rank}.json") for rank in range(ranks)]


def compare(args, folder):
    (alone,) = record(args, folder, 1)
    print(f"One thread: {alone.seconds:.1f} s, {alone.lock_share:.1%} of it under Python's lock")
    alone.print_profile(1, args.profile) if args.profile else None
    for count in args.threads:
        (shared,) = record(args, folder, count)
        predicted = shared.predicted(count)
        print(
            f"{count} threads: {shared.seconds:.1f} s of work, longest chain {shared.chain:.1f} s. "
            f"PREDICTED for {count} cores: {predicted:.1f} s, {alone.seconds / predicted:.2f} times one"
        )
        shared.print_profile(count, args.profile) if args.profile else None
    for count, threads in args.ranks:
        records = record(args, folder, threads, count)
        busiest = max(records, key=lambda of_rank: of_rank.predicted(threads))
        predicted = busiest.predicted(threads)
        print(
            f"{count} ranks of {threads}: the busiest works {busiest.seconds:.1f} s, "
            f"1/{alone.seconds / busiest.seconds:.1f} of one. "
            f"PREDICTED for {count * threads} cores: {predicted:.1f} s, {alone.seconds / predicted:.2f} times one"
        )
        busiest.print_profile(threads, args.profile) if args.profile else None


def ranks_and_threads(text):
    ranks, _, threads = text.partition("x")
    return int(ranks), int(threads or 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("input", type=Path, help="a particle file, or with --stage a finished job")
    parser.add_argument("--stage", help="a command that takes a job, in place of `run`")
    parser.add_argument("--threads", type=int, nargs="*", default=[2, 8, 32, 128])
    parser.add_argument("--ranks", type=ranks_and_threads, nargs="*", default=[(8, 1), (8, 4)], metavar="N[xTHREADS]")
    parser.add_argument("--profile", type=int, default=0, metavar="LINES", help="also where the time goes")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the records here, and use those that are there")
    split = sys.argv.index("--") if "--" in sys.argv else len(sys.argv)
    args = parser.parse_args(sys.argv[1:split])
    args.options = sys.argv[split + 1 :]
    with tempfile.TemporaryDirectory() as temporary:
        compare(args, (args.keep or Path(temporary)).resolve())


if __name__ == "__main__":
    main()
