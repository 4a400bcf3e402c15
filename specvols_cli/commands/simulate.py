"""`specvols simulate`"""

import shlex
from pathlib import Path
from typing import Any

import click

from specvols_cli.commands import options
from specvols_cli.pipeline.options.simulate import KINDS, SimulateOptions
from specvols_cli.runtime.progress import log


@click.command("simulate")
@click.argument("kind", type=click.Choice(KINDS), metavar="KIND")
@click.argument("files", type=options.FILE, nargs=-1)
@click.option("-o", "--output", required=True, type=options.FOLDER, metavar="DIR", help="Folder for the data set.")
@options.of(SimulateOptions)
@options.threads
def command(kind: str, files: tuple[Path, ...], output: Path, threads: int | None, **given: Any) -> None:
    """Write particles.star, particles.mrcs and truth.npz for a known motion.

    \b
    KIND is one of:
      spin, stretch     the paper's two motions of an ion channel
      hinge, two-state  a nodding head; two states at 70% and 30%
      two-samples       a hinge, open in 20% of optics group 1 and 60% of 2
      still             no motion
      clock2d, clock3d  the paper's clocks; clock2d is a plain stack
      maps FILES        each particle is one of these MRC maps
      model FILES       each is one model of these PDB or mmCIF files

    \b
    Example:
      specvols simulate hinge -o hinge --box 32 -n 500 --noise 3
    """
    from specvols_cli.pipeline.tools.simulate import simulate

    with options.one_process(threads):
        particles = simulate(kind, files, output, SimulateOptions.among(given))
    log.info(f"Next: specvols run {shlex.quote(str(particles))} -o job")
