"""Writing a data set with known motion."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from specvols_cli.formats.io import atomic, mrc, star
from specvols_cli.formats.jobs import outputs
from specvols_cli.formats.jobs.delivery import Delivery
from specvols_cli.formats.jobs.folder import FORMAT_VERSION
from specvols_cli.formats.relion import writer as relion_writer
from specvols_cli.formats.user import conformations
from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.pipeline.options.simulate import SimulateOptions
from specvols_cli.pipeline.tools import guard, simulate_tilts
from specvols_cli.runtime.errors import InputError, UsageError
from specvols_cli.runtime.progress import log
from specvols_cli.simulation import microscope, phantoms, scenes
from specvols_cli.simulation.flaws import Circumstances

_CLOCK_DEVIATION = 0.5  # the paper's noise on the 2D clock
_TILT_SERIES = 1000  # particles by default, since each has many images
_ROOM = 1.4  # the field of view over a model's diameter
_ATOM_MARGIN = 4  # angstroms by which a model's diameter exceeds that of its atoms' centres
_ATOM_WIDTH, _NARROWEST_ATOM = 1.0, 0.7  # in angstroms; and in pixels, below which it would alias
_LISTING, _STACK, _TRUTH = "particles.star", "particles.mrcs", "truth.npz"


@dataclass(frozen=True)
class _Specimen:
    truth: dict[str, Any]  # what `scenes.phantom` needs
    box: int
    pixel_size: float


def simulate(kind: str, files: Sequence[Path], output: Path, options: SimulateOptions) -> Path:
    """Returns the file to give to `run`."""
    scene = scenes.SCENES[kind]
    planar = kind == "clock2d"
    with_ctf = not planar and (scene.ctf if options.ctf is None else options.ctf)
    if bool(files) == bool(scene.draw):
        raise UsageError("FILES go with `maps` and `model`, and with nothing else.")
    if (options.tilts and not with_ctf) or (options.flaws and planar):
        raise UsageError("--tilts and --flaws need a 3D kind, and --tilts a CTF too (--ctf).")
    if options.tilts and scene.samples > 1:
        raise UsageError(f"--tilts writes one sample, and `{kind}` has {scene.samples}. Choose another kind.")
    specimen = _specimen(kind, files, options)
    count = options.count or (_TILT_SERIES if options.tilts else scene.count)
    delivery = Delivery(output, options.force, guard.given(*files))
    delivery.check(output / name for name in (_LISTING, _STACK, _TRUTH))
    delivery.check_room(count * (options.tilts or 1) * outputs.map_bytes(specimen.box, planar=True))

    rng = np.random.default_rng(options.seed)
    if scene.draw:
        states = scene.draw(rng, count)
    else:
        states = rng.integers(len(specimen.truth["conformations"]), size=(count, 1))
    acquisition = microscope.random_acquisition(count, specimen.box, specimen.pixel_size, with_ctf, rng, scene.samples)
    phantom = scenes.phantom(specimen.truth)
    power = microscope.signal_power(phantom, states, acquisition)
    if not 0 < power < np.inf:
        raise InputError(f"{files[0] if files else kind} has no density that can be imaged. Give maps of a molecule.")
    noise = scene.noise if options.noise is None else options.noise
    truth = specimen.truth | {"format_version": FORMAT_VERSION, "states": states}

    if options.tilts:
        with delivery.one_by_one():
            delivery.check([output / _TRUTH])
            (output / _TRUTH).unlink(missing_ok=True)  # or a kill would leave it beside the images of another set
            entry, deviation = simulate_tilts.write_tilt_series(
                output,
                phantom,
                states,
                options.tilts,
                specimen.box,
                specimen.pixel_size,
                noise or 0,
                rng,
                options.force,
            )
            atomic.write_arrays(output / _TRUTH, truth | {"noise_deviation": deviation})
    else:
        entry = output / (_STACK if planar else _LISTING)
        deviation = _CLOCK_DEVIATION if noise is None else float(np.sqrt(noise * power))
        draw = partial(microscope.noisy_images, phantom, states, acquisition)
        if options.flaws:
            circumstances = Circumstances.draw(acquisition, options.flaws.split(","), rng)
            acquisition = circumstances.reported
            draw = partial(circumstances.images, phantom, states)
            truth |= {"rotations": circumstances.true.rotations, "junk": circumstances.junk, "lost": circumstances.lost}
        with delivery.together(earlier=lambda: [output / _LISTING] if (output / _TRUTH).exists() else []):
            batches = microscope.in_batches(lambda rows: draw(rows, deviation, rng), count, specimen.box)
            mrc.write_stack(output / _STACK, batches, specimen.pixel_size)
            if not planar:
                _write_listing(output / _LISTING, acquisition)
            atomic.write_arrays(output / _TRUTH, truth | {"noise_deviation": deviation})
    log.info(f"simulate: {count:,} {'tilt series' if options.tilts else 'images'} of {specimen.box} px in {output}")
    return entry


def _write_listing(listing: Path, acquisition: Acquisition) -> None:
    image_names = [f"{number:06d}@{_STACK}" for number in range(1, len(acquisition) + 1)]
    optics, rows = relion_writer.relion_tables(acquisition, image_names)
    if acquisition.micrograph is not None:
        rows = rows.with_columns({"rlnMicrographName": [f"micrograph_{i + 1:04d}.mrc" for i in acquisition.micrograph]})
    star.write_star(listing, [optics, rows])


def _specimen(kind: str, files: Sequence[Path], options: SimulateOptions) -> _Specimen:
    if kind == "maps":
        return _from_maps(files, options)
    box = options.box or scenes.SCENES[kind].box
    if kind == "model":
        return _from_models(files, box, options.pixel_size)
    truth = {"kind": kind, "points": phantoms.channel_points(options.seed)}
    return _Specimen(truth, box, options.pixel_size or scenes.FIELD_OF_VIEW / box)


def _from_maps(files: Sequence[Path], options: SimulateOptions) -> _Specimen:
    maps, stated_pixel_size = conformations.read_maps(files)
    if not stated_pixel_size and not options.pixel_size:
        raise InputError(f"{files[0]} has no pixel size in its header. Give --pixel-size.")
    box = options.box or maps.shape[-1]
    pixel_size = options.pixel_size or stated_pixel_size * maps.shape[-1] / box
    return _Specimen({"kind": "maps", "conformations": maps}, box, pixel_size)


def _from_models(files: Sequence[Path], box: int, pixel_size: float | None) -> _Specimen:
    atoms = conformations.read_models(files)
    diameter = 2 * float(np.linalg.norm(atoms, axis=2).max()) + _ATOM_MARGIN
    pixel_size = pixel_size or _ROOM * diameter / box
    field_of_view = box * pixel_size
    if diameter > field_of_view:
        raise InputError(
            f"{files[0]} is {diameter:.0f} A across and does not fit the box. Raise --box or --pixel-size."
        )
    truth = {
        "kind": "model",
        "conformations": np.asarray(atoms / field_of_view, np.float32),
        "width": max(_ATOM_WIDTH / pixel_size, _NARROWEST_ATOM) / box,
    }
    return _Specimen(truth, box, pixel_size)
