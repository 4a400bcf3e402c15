"""`specvols simulate`"""

import shlex
from pathlib import Path
from typing import Any

import click

from specvols_cli.commands import options
from specvols_cli.runtime import limits, ranks
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.progress import log

KINDS = ("spin", "stretch", "hinge", "two-state", "still", "clock2d", "clock3d", "maps", "model")


@click.command("simulate")
@click.argument("kind", type=click.Choice(KINDS), metavar="KIND")
@click.argument("files", type=options.FILE, nargs=-1)
@click.option("-o", "--output", required=True, type=options.FOLDER, metavar="DIR", help="Folder for the data set.")
@click.option("-n", "count", type=click.IntRange(1, limits.ROWS), help="Images. [default: 10000; clock3d 100000]")
@click.option("--box", type=options.BOX, help="[default: 108; clock2d 128; clock3d 256; maps their own]")
@click.option(
    "--pixel-size", type=options.POSITIVE, help="In angstroms. [default: a field of 216 A, or one that fits the files]"
)
@click.option(
    "--noise",
    type=options.Finite(0),
    help="Noise energy over signal energy. [default: 30; clock3d 0; clock2d a deviation of 0.5]",
)
@click.option("--ctf/--no-ctf", default=None, help="[default: a CTF, except for the clocks]")
@options.seed
@options.force
@options.threads
def command(
    kind: str, files: tuple[Path, ...], output: Path, seed: int, force: bool, threads: int | None, **given: Any
) -> None:
    """Write particles.star, particles.mrcs and truth.npz for a known motion.

    \b
    KIND is one of:
      spin, stretch     the paper's two motions of an ion channel
      hinge, two-state  a nodding head; two states at 70% and 30%
      still             no motion
      clock2d, clock3d  the paper's clocks; clock2d is a plain stack
      maps FILES        each particle is one of these MRC maps
      model FILES       each is one model of these PDB or mmCIF files

    \b
    Example:
      specvols simulate hinge -o hinge --box 32 -n 500 --noise 3
    """
    import numpy as np

    from specvols_cli.formats import atomic, mrc, outputs, relion_writer, star
    from specvols_cli.formats.job_folder import FORMAT_VERSION
    from specvols_cli.runtime import threads as pool
    from specvols_cli.simulation import microscope, scenes

    scene = scenes.SCENES[kind]
    if bool(files) == bool(scene.draw):
        raise click.UsageError("FILES go with `maps` and `model`, and with nothing else.")
    ranks.refuse_copies()
    pool.use(threads)
    listing, stack, truth_file = (output / name for name in ("particles.star", "particles.mrcs", "truth.npz"))
    truth, box, pixel_size = _object(kind, files, given["box"], given["pixel_size"], seed)
    outputs.refuse_existing([listing, stack, truth_file], force)
    rng, n = np.random.default_rng(seed), given["count"] or scene.count
    states = scene.draw(rng, n) if scene.draw else rng.integers(len(truth["conformations"]), size=(n, 1))
    with_ctf = kind != "clock2d" and (scene.ctf if given["ctf"] is None else given["ctf"])
    acquisition, phantom = microscope.random_acquisition(n, box, pixel_size, with_ctf, rng), scenes.phantom(truth)
    noise = scene.noise if given["noise"] is None else given["noise"]
    power = microscope.signal_power(phantom, states, acquisition)
    if not power:
        raise InputError(f"{files[0]} has no density. Give maps of a molecule.")
    deviation = 0.5 if noise is None else float(np.sqrt(noise * power))
    mrc.write_stack(stack, microscope.noisy_images(phantom, states, acquisition, deviation, rng), pixel_size)
    if kind != "clock2d":
        star.write_star(
            listing, relion_writer.relion_tables(acquisition, [f"{i:06d}@{stack.name}" for i in range(1, n + 1)])
        )
    atomic.write_arrays(
        truth_file, truth | {"format_version": FORMAT_VERSION, "states": states, "noise_deviation": deviation}
    )
    log.info(f"simulate: {n:,} images of {box} px in {output}")
    log.info(f"Next: specvols run {shlex.quote(str(stack if kind == 'clock2d' else listing))} -o job")


def _object(
    kind: str, files: tuple[Path, ...], box: int | None, pixel_size: float | None, seed: int
) -> tuple[dict[str, Any], int, float]:
    """What `scenes.phantom` needs, the box and the pixel size."""
    import numpy as np

    from specvols_cli.formats import conformations
    from specvols_cli.simulation import phantoms, scenes

    if kind == "maps":
        maps, own = conformations.read_maps(files)
        if not own and not pixel_size:
            raise InputError(f"{files[0]} has no pixel size in its header. Give --pixel-size.")
        box = box or maps.shape[-1]
        return {"kind": kind, "conformations": maps}, box, pixel_size or own * maps.shape[-1] / box
    box = box or scenes.SCENES[kind].box
    if kind != "model":
        return {"kind": kind, "points": phantoms.channel_points(seed)}, box, pixel_size or scenes.FIELD_OF_VIEW / box
    atoms = conformations.read_models(files)
    diameter = 2 * float(np.linalg.norm(atoms, axis=2).max()) + 4
    pixel_size = pixel_size or 1.4 * diameter / box
    if diameter > box * pixel_size:
        raise InputError(
            f"{files[0]} is {diameter:.0f} A across and does not fit the box. Raise --box or --pixel-size."
        )
    width = max(1.0 / pixel_size, 0.7) / box
    return (
        {"kind": kind, "conformations": np.asarray(atoms / (box * pixel_size), np.float32), "width": width},
        box,
        pixel_size,
    )
