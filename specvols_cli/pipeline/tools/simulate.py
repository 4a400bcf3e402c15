"""Writing a data set with known motion."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from specvols_cli.formats.io import atomic, mrc, star
from specvols_cli.formats.jobs import outputs
from specvols_cli.formats.jobs.folder import FORMAT_VERSION
from specvols_cli.formats.relion import writer as relion_writer
from specvols_cli.formats.user import conformations
from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.pipeline.options.simulate import SimulateOptions
from specvols_cli.pipeline.tools import simulate_tilts
from specvols_cli.runtime.errors import InputError, UsageError
from specvols_cli.runtime.progress import log
from specvols_cli.simulation import microscope, phantoms, scenes
from specvols_cli.simulation.flaws import Conditions

_CLOCK_DEVIATION = 0.5  # the paper's noise on the 2D clock
_TILT_SERIES = 1000  # particles by default, since each has many images
_ROOM = 1.4  # the field of view over a model's diameter


def simulate(kind: str, files: Sequence[Path], output: Path, options: SimulateOptions) -> Path:
    """Returns the file to give to `run`."""
    scene = scenes.SCENES[kind]
    if bool(files) == bool(scene.draw):
        raise UsageError("FILES go with `maps` and `model`, and with nothing else.")
    listing, stack, truth_file = (output / name for name in ("particles.star", "particles.mrcs", "truth.npz"))
    truth, box, pixel_size = _object(kind, files, options.box, options.pixel_size, options.seed)
    outputs.refuse_existing([listing, stack, truth_file], options.force)
    rng, n = np.random.default_rng(options.seed), options.count or (_TILT_SERIES if options.tilts else scene.count)
    states = scene.draw(rng, n) if scene.draw else rng.integers(len(truth["conformations"]), size=(n, 1))
    with_ctf = kind != "clock2d" and (scene.ctf if options.ctf is None else options.ctf)
    if (options.tilts and not with_ctf) or (options.flaws and kind == "clock2d"):
        raise UsageError("--tilts and --flaws need a 3D kind, and --tilts a CTF too (--ctf).")
    acquisition, phantom = microscope.random_acquisition(n, box, pixel_size, with_ctf, rng), scenes.phantom(truth)
    noise = scene.noise if options.noise is None else options.noise
    power = microscope.signal_power(phantom, states, acquisition)
    if not power:
        raise InputError(f"{files[0]} has no density. Give maps of a molecule.")
    deviation = _CLOCK_DEVIATION if noise is None else float(np.sqrt(noise * power))
    if options.tilts:
        listing, deviation = simulate_tilts.write_tilt_series(
            output, phantom, states, options.tilts, box, pixel_size, noise or 0, rng, options.force
        )
    else:
        draw = partial(microscope.noisy_images, phantom, states, acquisition)
        if options.flaws:
            conditions = Conditions.draw(acquisition, options.flaws.split(","), rng)
            acquisition, draw = conditions.reported, partial(conditions.images, phantom, states)
            truth |= {"rotations": conditions.true.rotations, "junk": conditions.junk, "lost": conditions.lost}
        mrc.write_stack(stack, microscope.in_batches(lambda rows: draw(rows, deviation, rng), n, box), pixel_size)
        if kind != "clock2d":
            _write_listing(listing, stack, acquisition)
    atomic.write_arrays(
        truth_file, truth | {"format_version": FORMAT_VERSION, "states": states, "noise_deviation": deviation}
    )
    log.info(f"simulate: {n:,} {'tilt series' if options.tilts else 'images'} of {box} px in {output}")
    return stack if kind == "clock2d" else listing


def _write_listing(listing: Path, stack: Path, a: Acquisition) -> None:
    optics, rows = relion_writer.relion_tables(a, [f"{i:06d}@{stack.name}" for i in range(1, len(a) + 1)])
    if a.micrograph is not None:
        rows = rows.with_columns({"rlnMicrographName": [f"micrograph_{i + 1:04d}.mrc" for i in a.micrograph]})
    star.write_star(listing, [optics, rows])


def _object(
    kind: str, files: Sequence[Path], box: int | None, pixel_size: float | None, seed: int
) -> tuple[dict[str, Any], int, float]:
    """What `scenes.phantom` needs, the box and the pixel size."""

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
    pixel_size = pixel_size or _ROOM * diameter / box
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
