"""The `specvols` executable. Commands are imported on demand, so that `--help` is instant."""

import gc
import importlib
import os
import sys

import click

from specvols_cli import __version__
from specvols_cli.commands.stage import command_of
from specvols_cli.pipeline.table import STAGES
from specvols_cli.runtime import checkpoint, ranks, words
from specvols_cli.runtime.errors import InputError, UsageError, foreseen
from specvols_cli.runtime.progress import log_to_stderr

# But for the stages, each lives in the module of the same name, as `command`.
COMMANDS = {
    "run": "Run all the stages, from particles to spectral volumes.",
    **{name: f"Stage {number}. {stage.purpose}" for number, (name, stage) in enumerate(STAGES.items(), 1)},
    "landscape": "Find the states, and how many particles are in each.",
    "deposit": "Write each state's half-maps, resolution and sharpened map for a paper.",
    "reconstruct": "Write the maps of particles, points or states.",
    "movie": "Write a series of maps along the motion.",
    "select": "Write a subset of the particles for RELION.",
    "report": "Write a job's HTML report.",
    "info": "Describe a particle file or a job.",
    "fsc": "Compare two maps, or a job with a simulation's truth.",
    "simulate": "Make a data set with known motion.",
    "external": "Run as a RELION External job.",
}


class LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in STAGES:
            return command_of(STAGES[cmd_name])
        return importlib.import_module(f"specvols_cli.commands.{cmd_name}").command if cmd_name in COMMANDS else None

    def invoke(self, ctx: click.Context) -> None:
        try:
            super().invoke(ctx)
        except UsageError as error:
            raise click.UsageError(str(error)) from error

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))


@click.group(cls=LazyGroup, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="specvols")
def cli() -> None:
    """See how a molecule moves: a map for every cryo-EM particle.

    \b
    Example:
      specvols simulate spin -o data --box 32 -n 1000 --noise 3
      specvols run data/particles.star -o job
    """


def main() -> None:
    """Run a command, and turn every foreseeable failure into one line and exit code 1.

    This process is ours alone, so here, and only here, its own settings are changed.
    """
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # our own threads call BLAS; idle BLAS threads spin
    checkpoint.stop_on_signals()
    sys.excepthook = ranks.crash
    words.make_tolerant(sys.stdout)
    words.make_tolerant(sys.stderr)
    log_to_stderr()
    gc.set_threshold(200_000)  # the libraries' many objects make each collection slow
    sys.setswitchinterval(2e-4)  # so that a thread between two compiled loops soon gets Python's lock
    try:
        with foreseen():
            cli(prog_name="specvols")
    except InputError as error:
        click.echo(f"Error: {error}", err=True)
        ranks.abort()
        sys.exit(1)
    finally:
        gc.freeze()  # and the one at exit too
