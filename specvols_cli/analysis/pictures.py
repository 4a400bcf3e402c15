"""Slices of maps as pictures, and the animated preview."""

import io
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from scipy import ndimage

Focus = tuple[int, ...]
_PANEL = 216  # pixels
# Body 1 has the first, in the report and in ChimeraX, which knows these names as browsers do.
BODY_COLOURS = {
    "gray": "#808080",
    "orange": "#ffa500",
    "royalblue": "#4169e1",
    "seagreen": "#2e8b57",
    "orchid": "#da70d6",
    "crimson": "#dc143c",
    "turquoise": "#40e0d0",
    "sienna": "#a0522d",
}


def body_colour(number: int) -> tuple[str, str]:
    """The name and the hexadecimal code of the colour of a body, which counts from 1."""
    return list(BODY_COLOURS.items())[(number - 1) % len(BODY_COLOURS)]


def busiest_point(variance: NDArray) -> Focus:
    """The voxel around which the most changes."""
    step = max(1, len(variance) // 64)
    smooth = ndimage.gaussian_filter(variance[(slice(None, None, step),) * variance.ndim], len(variance) / step / 40)
    return tuple(int(i) * step for i in np.unravel_index(smooth.argmax(), smooth.shape))


def slabs(volumes: NDArray, focus: Focus) -> NDArray:
    """For maps (m, N, N, N), thin slabs across z, y and x through a point, side by side: (m, N, 3 N).

    The second axis of each runs upwards. Images (m, N, N) are returned as they are.
    """
    if volumes.ndim == 3:
        return volumes[:, ::-1]
    reach = volumes.shape[-1] // 40
    cuts = [
        volumes[(slice(None),) * axis + (slice(max(i - reach, 0), i + reach + 1),)].mean(axis)
        for axis, i in enumerate(focus, 1)
    ]
    return np.concatenate(cuts, -1)[:, ::-1]


def grey(values: NDArray, limits: Sequence[float] | None = None) -> NDArray:
    """RGB bytes, white for high density."""
    low, high = limits or (np.quantile(values, 0.001), np.quantile(values, 0.9995))
    level = np.clip((values - low) / max(high - low, 1e-30), 0, 1)
    return np.asarray(255 * level[..., None].repeat(3, -1), np.uint8)


def signed(values: NDArray) -> NDArray:
    """RGB bytes, red for negative and blue for positive, as in the paper."""
    level = np.clip(values / max(np.quantile(np.abs(values), 0.9995), 1e-30), -1, 1)[..., None]
    colour = np.where(level > 0, [33, 102, 172], [178, 24, 43])
    return np.asarray(255 + np.abs(level) * (colour - 255), np.uint8)


def motion_frames(frames: NDArray) -> NDArray:
    """RGB frames from the `slabs` of a path's maps: each above its difference from the path's average."""
    return np.concatenate([grey(frames), signed(frames - frames.mean(0))], 1)


def png(rgb: NDArray) -> bytes:
    buffer = io.BytesIO()
    Image.fromarray(rgb).save(buffer, "PNG", compress_level=1)
    return buffer.getvalue()


def gif(frames: NDArray, closed: bool) -> bytes:
    """An endless animation. An open path is played there and back."""
    size = (round(frames.shape[2] * 2 * _PANEL / frames.shape[1]), 2 * _PANEL)
    images = [Image.fromarray(frame).resize(size, Image.Resampling.BICUBIC) for frame in frames]
    images += [] if closed else images[-2:0:-1]
    buffer = io.BytesIO()
    images[0].save(buffer, "GIF", save_all=True, append_images=images[1:], duration=100, loop=0)
    return buffer.getvalue()


def contour_level(volume: NDArray) -> float:
    """A threshold between solvent and molecule: midway between the averages of the two, by iteration."""
    level = float(volume.max()) / 3
    for _ in range(10 if level > max(volume.min(), 0) else 0):
        level = float(volume[volume > level].mean() + volume[volume <= level].mean()) / 2
    return level


def chimerax_script(files: str, level: float, closed: bool, planar: bool = False) -> str:
    """`files` is a pattern or several names. One plane is shown as an image, for which ChimeraX rejects a level."""
    style = "style image" if planar else f"level {level:.6g}"
    return (
        "# Plays the movie. In a new ChimeraX session: open movie.cxc\n"
        f"open {files} vseries true\n"
        f"volume #1 {style} step 1\n"
        f"vseries play #1 direction {'forward' if closed else 'oscillate'} loop true maxFrameRate 10\n"
    )
