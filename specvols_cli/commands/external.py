"""`specvols external`"""

from itertools import pairwise
from pathlib import Path
from typing import Any

import click

from specvols_cli.commands import options
from specvols_cli.commands.stage import suggest
from specvols_cli.pipeline import table
from specvols_cli.runtime.errors import InputError


class _External(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """A mistyped option must mark the job as failed too, or RELION shows it as running for ever."""
        folder = dict(pairwise(args)).get("--o")
        try:
            return super().parse_args(ctx, args)
        except (click.UsageError, InputError):
            if folder:
                from specvols_cli.formats.relion import pipeliner

                pipeliner.mark(Path(folder), "FAILURE")
            raise


@click.command("external", cls=_External)
@click.option("--o", "job", required=True, type=options.FOLDER, help="The job's folder, such as External/job001/.")
@click.option("--in_parts", "particles", required=True, type=options.FILE, help="The refinement's run_data.star.")
@click.option("--in_mask", type=options.FILE, help="As --mask.")
@click.option("--in_3dref", type=options.FILE, help="As --reference.")
@click.option("--j", type=click.IntRange(1, 1024), help="As --threads.")
@click.option("--pipeline_control", expose_value=False, hidden=True)
@options.taking(table.RUN_OPTIONS.values())
def command(
    job: Path, particles: Path, in_mask: Path | None, in_3dref: Path | None, j: int | None, **given: Any
) -> None:
    """Run the pipeline as a RELION External job; give `specvols external` as the executable.

    Options of `run` go in the Params tab, as label `q` with value 4. Besides the job's files it writes
    particles.star, which has the coordinates and states as added columns.

    \b
    Example:
      specvols external --o External/job001/ --in_parts data/particles.star --j 2
    """
    from specvols_cli.pipeline.tools.external import run_external

    for name, value in {"mask": in_mask, "reference": in_3dref, "threads": j}.items():
        given[name] = given[name] or value
    suggest(run_external(particles, job, **given), table.LAST.name)
