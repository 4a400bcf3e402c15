"""A run as one of RELION's External jobs."""

from pathlib import Path
from typing import Any

from specvols_cli.formats.relion import pipeliner
from specvols_cli.pipeline import front
from specvols_cli.pipeline.job import Job
from specvols_cli.pipeline.tools.select import Selection, write_subset
from specvols_cli.runtime import context, ranks

_NODES = {"particles.star": "particles", "mean.mrc": "map", "specvol_000.mrc": "map", "mask.mrc": "mask"}


def run_external(particles: Path, folder: Path, **options: Any) -> Job:
    """`run`, then the files through which RELION learns the results and how the job ended."""

    def publish() -> None:
        with context.running(options.get("threads")):
            write_subset(job, Selection(everything=True), folder / "particles.star")
        pipeliner.write_nodes(folder, _NODES)

    with pipeliner.supervised(folder):
        job = front.run(particles, folder, **options)
        ranks.on_first(publish)
    return job
