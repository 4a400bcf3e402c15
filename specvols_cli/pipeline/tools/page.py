"""Writing a job's report."""

from pathlib import Path

from specvols_cli.formats.io.atomic import write_bytes, write_text
from specvols_cli.formats.jobs.writer import REPORT, locked
from specvols_cli.pipeline.job import open_for_reading
from specvols_cli.pipeline.options.tools import ReportOptions
from specvols_cli.pipeline.session import Session
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.progress import log


def write(session: Session, options: ReportOptions | None = None) -> None:
    """For a job that is already held."""
    from specvols_cli.pipeline.tools import page_extras, recipe  # only a command that writes a report imports these
    from specvols_cli.report.page import render

    extras = page_extras.of(session.job, options or ReportOptions())
    commands = recipe.commands(session, options)
    page = render(session.job.model(), session.particles.acquisition, extras, commands=commands)
    write_text(session.job.path / REPORT, page)


def show(session: Session, record: Path) -> None:
    """Copy the record of a stage with a folder of its own into the job, and renew the report. It needs neither."""
    content = record.read_bytes()
    copy = session.job.path / record.name
    if copy.is_file() and copy.read_bytes() == content:
        return
    try:
        with locked(session.job):
            write_bytes(copy, content)
            write(session)
    except InputError as error:
        log.warning(f"the job's report does not show this {record.stem}: {error}")


def report(path: Path, options: ReportOptions) -> None:
    job = open_for_reading(path)
    with locked(job):
        write(Session(job), options)
        log.info(f"Report: {path / REPORT}")
