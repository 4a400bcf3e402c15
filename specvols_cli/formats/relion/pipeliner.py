"""The files through which RELION's pipeliner talks to an External job."""

import os
import re
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from specvols_cli.formats.io import star
from specvols_cli.runtime import ranks

ABORT = "RELION_JOB_ABORT_NOW"
_STATUSES = ("SUCCESS", "FAILURE", "ABORTED")
# RELION 3.1 reads the number, 4 and 5 the label. RELION 5 has another label for particles.
_PARTICLES_FROM_5 = "ParticleGroupMetadata.star.relion"
_NODE_TYPES = {
    "particles": (3, "ParticlesData.star.relion"),
    "map": (6, "DensityMap.mrc"),
    "mask": (7, "Mask3D.mrc"),
    "half-map": (10, "DensityMap.mrc.halfmap"),
    "optimisation set": (50, "TomoOptimisationSet.star.relion"),
}


def mark(folder: Path, status: str | None) -> None:
    """Leave exactly this exit marker (SUCCESS, FAILURE or ABORTED), or none while running."""
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        for old in _STATUSES:
            (folder / f"RELION_JOB_EXIT_{old}").unlink(missing_ok=True)
        if status:
            (folder / f"RELION_JOB_EXIT_{status}").touch()


def _is_relion_5(folder: Path) -> bool:
    """Whether the pipeline that started the job is from RELION 5 or later, by its version line or its own labels."""
    for path in (folder / "job_pipeline.star", Path("default_pipeline.star"), folder / "job.star"):
        with suppress(OSError):
            text = path.read_text(errors="replace")
            return bool(re.search(r"# version [5-9]\d{4}|ParticleGroupMetadata|NodeTypeLabelDepth", text))
    return False


def write_nodes(folder: Path, nodes: dict[str, str]) -> None:
    """List output files, by name within the folder, with their kinds."""
    numbers, labels = zip(*(_NODE_TYPES[kind] for kind in nodes.values()), strict=True)
    if _is_relion_5(folder):
        labels = tuple(_PARTICLES_FROM_5 if label == _NODE_TYPES["particles"][1] else label for label in labels)
    columns = {
        "rlnPipeLineNodeName": [os.path.relpath(folder / name) for name in nodes],
        "rlnPipeLineNodeType": numbers,
        "rlnPipeLineNodeTypeLabel": labels,
    }
    star.write_table(folder / "RELION_OUTPUT_NODES.star", "output_nodes", columns)


@contextmanager
def supervised(folder: Path) -> Iterator[None]:
    """Stop when the abort file appears, and leave the right marker however the block ends."""
    finished = threading.Event()
    aborted = threading.Event()

    def watch() -> None:
        while not finished.wait(0.2):
            if (folder / ABORT).exists():
                aborted.set()
                os.kill(os.getpid(), signal.SIGTERM)
                return

    if ranks.index() == 0:
        mark(folder, None)
    try:
        threading.Thread(target=watch, daemon=True).start()
        yield
        finished.set()
    except BaseException:
        finished.set()
        mark(folder, "ABORTED" if aborted.is_set() else "FAILURE")
        (folder / ABORT).unlink(missing_ok=True)  # or continuing the job would abort at once
        raise
    if ranks.index() == 0:
        mark(folder, "SUCCESS")
