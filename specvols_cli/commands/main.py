"""The `specvols` executable. Commands are imported on demand, so that `--help` is instant."""

import gc
import importlib
import os
import signal
import sys

import click

from specvols_cli import __version__
from specvols_cli.runtime import checkpoint, ranks
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.progress import log_to_stderr

# Each lives in the module of the same name, as `command`.
COMMANDS = {
    "run": "Run the five stages from particles to spectral volumes.",
    "mean": "Stage 1: the mean map, mask, noise, contrast and junk.",
    "covariance": "Stage 2: the eigenvolumes, and whether the motion is real.",
    "coords": "Stage 3: each particle's coordinates.",
    "laplacian": "Stage 4: the eigenvectors of the particles' graph.",
    "specvols": "Stage 5: the spectral volumes.",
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
        return importlib.import_module(f"specvols_cli.commands.{cmd_name}").command if cmd_name in COMMANDS else None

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
    """Run a command, and turn every foreseeable failure into one line and exit code 1."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # our own threads call BLAS; idle BLAS threads spin
    signal.signal(signal.SIGTERM, checkpoint.stop)
    sys.excepthook = ranks.crash
    log_to_stderr()
    gc.set_threshold(200_000)  # the libraries' many objects make each collection slow
    try:
        cli(prog_name="specvols")
    except (InputError, OSError, MemoryError) as error:
        out_of_memory = "out of memory. Lower --max-memory, or start a new job with --downsample."
        click.echo(f"Error: {out_of_memory if isinstance(error, MemoryError) else error}", err=True)
        ranks.abort()
        sys.exit(1)
    finally:
        gc.freeze()  # and the one at exit too
