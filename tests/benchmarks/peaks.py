"""Run a specvols command, and set each stage's estimate of its memory beside its own peak. Linux only.

python tests/benchmarks/peaks.py run PARTICLES.star -o JOB
"""

import re
import sys
from pathlib import Path

from specvols_cli.commands.main import main
from specvols_cli.pipeline.runner import Runner
from specvols_cli.runtime import context

RESET_PEAK = "5"  # see proc(5), under clear_refs


def held(field):
    """In MiB: VmRSS is what the process holds now, and VmHWM the most since that was reset."""
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def measuring(update):
    def measured(runner, stage, options):
        Path("/proc/self/clear_refs").write_text(RESET_PEAK)
        before = held("VmRSS")
        computed = update(runner, stage, options)
        if computed:
            estimate = context.current().announced / 2**20
            peak = held("VmHWM")
            figures = f"{before:.0f} MiB at its start, peak {peak:.0f}, estimate {estimate:.0f}"
            print(f"MEMORY {stage.name}: {figures}, ratio {estimate / peak:.2f}", file=sys.stderr)
        return computed

    return measured


if __name__ == "__main__":
    Runner.update = measuring(Runner.update)
    main()
