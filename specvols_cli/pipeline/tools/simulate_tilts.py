"""Writing a tilt series with known motion, in RELION 5's layout."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.io import mrc
from specvols_cli.formats.io.star import new_table, write_star
from specvols_cli.formats.jobs import outputs
from specvols_cli.formats.particles.reader import read_particles
from specvols_cli.formats.relion import rows as relion
from specvols_cli.formats.relion import tilt_stacks
from specvols_cli.formats.relion.optimisation_sets import write_optimisation_set
from specvols_cli.imaging.poses import euler_from_rotations
from specvols_cli.runtime import progress
from specvols_cli.simulation import microscope, tilt_series
from specvols_cli.simulation.phantoms import Phantom

_LENS = {"rlnVoltage": [300.0], "rlnSphericalAberration": [2.7], "rlnAmplitudeContrast": [0.1]}
_OPTICS_GROUP = "opticsGroup1"
_BLANK_SERIES = "blank_tilt_series.mrcs"  # RELION reads a whole series' header, even where it needs only the particles
_AXIS = 85.0  # degrees between the tilt axis and the image's y
_FOR_POWER = 200  # untilted images whose energy sets the noise


def write_tilt_series(
    output: Path, phantom: Phantom, states: NDArray, tilts: int, box: int, pixel_size: float, noise: float,
    rng: np.random.Generator, force: bool,
) -> tuple[Path, float]:  # fmt: skip
    """Returns the optimisation set and the noise's deviation. `noise` is relative to the first tilt's signal."""
    listing, tomograms, entry = (output / f"{name}.star" for name in ("particles", "tomograms", "optimisation_set"))
    stacks = [f"stacks/{row:06d}.mrcs" for row in range(1, len(states) + 1)]
    outputs.refuse_existing(
        [listing, tomograms, entry, output / _BLANK_SERIES, *(output / name for name in stacks)], force
    )
    for name in stacks:  # of an earlier set, which may have other tilts
        (output / name).unlink(missing_ok=True)
    session = tilt_series.random_session(len(states), tilts, rng)
    names = [f"TS_{number:03d}" for number in range(1, len(session.defocus) + 1)]
    _write_tomograms(tomograms, session, names, pixel_size)
    mrc.write_stack(output / _BLANK_SERIES, [np.zeros((tilts, box, box))], pixel_size)
    _write_particles(listing, session, names, stacks, box, pixel_size)

    a = read_particles(listing, tomograms=tomograms).acquisition
    image_states = states[a.owner]
    earliest = a.first[:_FOR_POWER] + np.argmin(session.dose)
    signal = np.mean(microscope.clean_images(phantom, image_states, a, earliest) ** 2, dtype=float)
    deviation = float(np.sqrt(noise * signal))
    with progress.bar("particles", len(a)) as advance:
        for row, name in enumerate(stacks):
            images = microscope.clean_images(phantom, image_states, a, a.images_of(np.array([row])))
            mrc.write_stack(output / name, [images + deviation * rng.standard_normal(images.shape)], pixel_size)
            advance(1)
    write_optimisation_set(entry, Path(listing.name), Path(tomograms.name))
    return entry, deviation


def _write_tomograms(path: Path, session: tilt_series.TiltSession, names: list[str], pixel_size: float) -> None:
    """With every column that RELION 5 insists on. It takes the angles only together with the shifts."""
    tilts = len(session.angles)
    shared = {
        **{label: values[0] for label, values in _LENS.items()},
        "rlnOpticsGroupName": _OPTICS_GROUP,
        "rlnTomoHand": -1,
        "rlnMicrographOriginalPixelSize": float(pixel_size),
        "rlnTomoTiltSeriesPixelSize": float(pixel_size),
        "rlnTomoTiltSeriesName": _BLANK_SERIES,
        "rlnTomoFrameCount": tilts,
        **{f"rlnTomoSize{axis}": round(size / pixel_size) for axis, size in zip("XYZ", tilt_series.SIZE, strict=True)},
    }
    repeated = {label: [value] * len(names) for label, value in shared.items()}
    tables = [new_table("global", {"rlnTomoName": names} | repeated)]
    for name, defocus in zip(names, session.defocus, strict=True):
        columns = {
            "rlnTomoYTilt": session.angles,
            "rlnMicrographPreExposure": session.dose,
            "rlnCtfScalefactor": np.cos(np.radians(session.angles)),
            "rlnTomoXTilt": 0.0,
            "rlnTomoZRot": _AXIS,
            "rlnDefocusAngle": 0.0,
            "rlnDefocusU": defocus,
            "rlnDefocusV": defocus,
            "rlnTomoXShiftAngst": 0.0,
            "rlnTomoYShiftAngst": 0.0,
        }
        tables.append(new_table(name, {label: np.broadcast_to(value, tilts) for label, value in columns.items()}))
    write_star(path, tables)


def _write_particles(
    path: Path, session: tilt_series.TiltSession, names: list[str], stacks: list[str], box: int, pixel_size: float
) -> None:
    n = len(stacks)
    optics: dict = {"rlnOpticsGroup": [1], "rlnOpticsGroupName": [_OPTICS_GROUP], **_LENS}
    optics |= {"rlnImageDimensionality": [2], "rlnImageSize": [box], "rlnCtfDataAreCtfPremultiplied": [0]}
    optics |= dict.fromkeys(("rlnImagePixelSize", "rlnTomoTiltSeriesPixelSize"), (float(pixel_size),))
    optics["rlnTomoSubtomogramBinning"] = [1.0]
    rows: dict = {
        "rlnTomoName": [names[t] for t in session.tomogram],
        "rlnTomoParticleName": [f"{names[t]}/{row}" for row, t in enumerate(session.tomogram, 1)],
        "rlnImageName": stacks,
        "rlnOpticsGroup": np.ones(n, int),
        "rlnRandomSubset": np.arange(n) % 2 + 1,
        tilt_stacks.VISIBLE: [f"[{','.join('1' * len(session.angles))}]"] * n,
    }
    rows |= dict(zip(relion.ANGLES, euler_from_rotations(session.rotations).T, strict=True))
    rows |= dict(zip(tilt_stacks.CENTRES, session.centres.T, strict=True))
    rows |= dict.fromkeys(tilt_stacks.ORIGINS, np.zeros(n))
    general = replace(new_table("general", {"rlnTomoSubTomosAre2DStacks": [1]}), pairs=True)
    write_star(path, [general, new_table("optics", optics), new_table("particles", rows)])
