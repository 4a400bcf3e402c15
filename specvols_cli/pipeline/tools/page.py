"""Writing a job's report."""

from pathlib import Path

from specvols_cli.formats.io.atomic import write_text
from specvols_cli.formats.jobs.writer import REPORT, locked
from specvols_cli.pipeline.job import open_for_reading
from specvols_cli.pipeline.session import Session
from specvols_cli.runtime.progress import log


def write(session: Session) -> None:
    """For a job that is already held."""
    from specvols_cli.report.page import render  # matplotlib is slow to import

    write_text(session.job.path / REPORT, render(session.job.model(), session.particles.acquisition))


def report(path: Path) -> None:
    job = open_for_reading(path)
    with locked(job):
        write(Session(job))
        log.info(f"Report: {path / REPORT}")
