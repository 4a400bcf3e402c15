"""Time whole processes, with their peak memory, beside the baselines in the same run.

    python tests/benchmarks/benchmark.py PARTICLES.star [--stages] [--one-thread] [-- OPTIONS OF RUN]
    python tests/benchmarks/benchmark.py --graph 1000000

Run it on an otherwise idle machine. With --repeat, the measurements take turns and the best of each counts.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SPECVOLS = [sys.executable, "-m", "specvols_cli"]
COMPILE = "import specvols_cli.pipeline.steps.covariance, specvols_cli.pipeline.steps.laplacian"
FLOOR = """
import sys, numpy, scipy.fft
from specvols_cli.formats.particles.reader import read_particles
from specvols_cli.runtime import threads
particles = read_particles(sys.argv[1])
rows = numpy.arange(len(particles.stacks.section))
threads.each_part(lambda part: scipy.fft.rfft2(particles.stacks.read(rows[part])).size, len(rows), 32)
"""
GRAPH = """
import sys, numpy
from specvols_cli.formats.io import mrc, star
from specvols_cli.formats.relion import conversion
from specvols_cli.simulation import microscope
from pathlib import Path
n, rng = int(sys.argv[1]), numpy.random.default_rng(0)
a = microscope.random_acquisition(n, 8, 20.0, True, rng)
mrc.write_stack(Path("p.mrcs"), [rng.standard_normal((n, 8, 8), "f")], 20.0)
star.write_star(Path("p.star"), conversion.relion_tables(a, [f"{i + 1}@p.mrcs" for i in range(n)]))
numpy.save("z.npy", rng.standard_normal((n, 8)))  # a full cloud is the worst case for the neighbour search
"""


# Two one-thread runs at once: twice one's time over this is the most that two threads could gain on this machine.
TWICE = """
import subprocess, sys
copies = [subprocess.Popen([*sys.argv[1:], "-o", name, "--threads", "1"]) for name in ("first", "second")]
sys.exit(max(copy.wait() for copy in copies))
"""


def stolen_seconds():
    """So far, for which a virtual machine's host has kept its cores from work that they had."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def measure(command, cwd=None, env=None):
    """A process's wall seconds, peak bytes, the seconds that it reports for its stages, and the bytes that it read."""
    with tempfile.TemporaryFile("w+") as output:
        started = time.perf_counter()
        process = subprocess.Popen(list(map(str, command)), cwd=cwd, env=env, stdout=output, stderr=output)
        os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)
        read = int(re.search(r"rchar: (\d+)", Path(f"/proc/{process.pid}/io").read_text())[1])
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - started, os.waitstatus_to_exitcode(status)
        output.seek(0)
        log = output.read()
    if process.returncode:
        sys.exit(f"{command} failed:\n{log[-3000:]}")
    return seconds, usage.ru_maxrss * 1024, re.findall(r"^(\w+): .*\[([\d.]+) s, peak", log, re.MULTILINE), read


def pipeline_cases(args, options, work):
    """Name, command, working directory and environment of each measurement."""
    import specvols_cli
    from specvols_cli.formats.particles.reader import read_particles

    listing, job = args.particles.resolve(), work / "job"
    project = read_particles(listing).stacks.roots[0]
    run = [*SPECVOLS, "run", listing, "-o", job, "--force", *options]
    measure([sys.executable, "-c", FLOOR, listing])  # fills the page cache
    measure([sys.executable, "-c", COMPILE])
    measure([sys.executable, "-m", "compileall", Path(specvols_cli.__file__).parent])  # as installing a wheel does
    yield "read and FFT (the floor)", [sys.executable, "-c", FLOOR, listing], None, None
    if shutil.which("relion_reconstruct") and not args.no_relion:
        yield (
            "relion_reconstruct",
            ["relion_reconstruct", "--i", listing, "--o", work / "r.mrc", "--ctf"],
            project,
            None,
        )
    yield "run", run, None, None
    if args.one_thread:
        yield "run --threads 1", [*run, "--threads", 1], None, None
    if args.twice:
        yield "two of those side by side", [sys.executable, "-c", TWICE, *run], work, None
    if args.ranks:
        mpirun = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
        yield f"run, {args.ranks} ranks (largest)", [mpirun, "-n", args.ranks, *run], None, None
    if args.stages:
        yield "mean", [*SPECVOLS, "mean", listing, "-o", job, "--force"], None, None
        for stage in ("covariance", "coords", "laplacian", "specvols"):
            yield stage, [*SPECVOLS, stage, job, "--force"], None, None
        yield "report", [*SPECVOLS, "report", job], None, None
        yield "--help", [*SPECVOLS, "--help"], None, None
        cold = [sys.executable, "-c", COMPILE]
        yield "first-run compilation", cold, None, lambda: os.environ | {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=work)}
    if args.later:
        yield "landscape", [*SPECVOLS, "landscape", job, "-o", work / "landscape", "--maps", "--force"], None, None
        yield "bodies", [*SPECVOLS, "bodies", job, "--force"], None, None
    if args.aspire:
        yield "specvols", [*SPECVOLS, "specvols", job, "--force"], None, None
        script = Path(__file__).resolve().with_name("aspire_estimator.py")
        yield "ASPIRE's estimator", [args.aspire, script, listing, job / "laplacian.npz"], work, None


def graph_cases(count, work):
    measure([sys.executable, "-c", GRAPH, count], work)
    measure([*SPECVOLS, "mean", "p.star", "-o", "job", "--no-screen"], work)
    yield f"laplacian, {count:,} x 8", [*SPECVOLS, "laplacian", "job", "--coords", "z.npy", "--force"], work, None


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("particles", type=Path, nargs="?")
    parser.add_argument("--graph", type=int, metavar="N", help="time the graph stage on N made-up particles instead")
    parser.add_argument("--stages", action="store_true", help="also each stage alone, --help and compilation")
    parser.add_argument("--later", action="store_true", help="also landscape and bodies")
    parser.add_argument("--one-thread", action="store_true", help="also on one thread")
    parser.add_argument("--twice", action="store_true", help="also two one-thread runs at once")
    parser.add_argument("--ranks", type=int, help="also under mpirun")
    parser.add_argument("--no-relion", action="store_true")
    parser.add_argument("--aspire", metavar="PYTHON", help="the Python of an environment with PyPI's aspire; slow")
    parser.add_argument("--repeat", type=int, default=1)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="work here, and leave the job in DIR/job")
    split = sys.argv.index("--") if "--" in sys.argv else len(sys.argv)
    args, options = parser.parse_args(sys.argv[1:split]), sys.argv[split + 1 :]
    if bool(args.particles) == bool(args.graph):
        parser.error("give either PARTICLES or --graph")
    results = {}
    with tempfile.TemporaryDirectory() as temporary:
        work = (args.keep or Path(temporary)).resolve()
        work.mkdir(parents=True, exist_ok=True)
        cases = list(graph_cases(args.graph, work) if args.graph else pipeline_cases(args, options, work))
        for _ in range(args.repeat):
            for name, command, cwd, environment in cases:
                before = stolen_seconds()
                results.setdefault(name, []).append(measure(command, cwd, environment and environment()))
                stolen = stolen_seconds() - before
                print(
                    f"{name}: {results[name][-1][0]:.2f} s; the host took {stolen:.1f} s of the cores", file=sys.stderr
                )
    baseline = min(results.get("relion_reconstruct", [(float("nan"),)]))[0]
    print(f"{'':30}{'best s':>9}{'worst s':>9}{'peak GiB':>10}{'x RELION':>10}{'read GB':>9}")
    for name, runs in results.items():
        best, worst, peak = min(runs)[0], max(runs)[0], max(run[1] for run in runs) / 2**30
        print(f"{name:30}{best:9.2f}{worst:9.2f}{peak:10.2f}{best / baseline:10.2f}{min(runs)[3] / 1e9:9.2f}")
        for stage, seconds in min(runs)[2] if name.startswith("run") else ():
            print(f"  {stage:28}{float(seconds):8.1f}")


if __name__ == "__main__":
    main()
