"""Rigid motions of maps, and of the images that show them."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from specvols_cli.engine.images.slices import Slices
from specvols_cli.engine.kernels.lanes import compiled, row
from specvols_cli.engine.kernels.weighing import sine_of_turns
from specvols_cli.imaging import twists
from specvols_cli.runtime import threads

f4 = np.float32


@compiled("void(f4[:, ::1], f4[:, ::1], f4[:, ::1])")
def _shift(data: NDArray, frequencies: NDArray, shifts: NDArray) -> None:
    """Multiply samples (m, 2 S, real and imaginary parts in turn) by exp(2 pi i k . shift)."""
    kx = frequencies[0]
    ky = frequencies[1]
    for s in range(len(data)):
        samples = data[s]
        tx = shifts[s, 0]
        ty = shifts[s, 1]
        for j in range(len(kx)):
            phase = tx * kx[j] + ty * ky[j]
            sine = sine_of_turns(phase)
            cosine = sine_of_turns(phase + f4(0.25))
            real = samples[2 * j]
            imag = samples[2 * j + 1]
            samples[2 * j] = cosine * real - sine * imag
            samples[2 * j + 1] = cosine * imag + sine * real


class Frames:
    """A private copy of a batch's samples, which can be seen from any body's frame in turn: equation B.2."""

    def __init__(self, batch: Slices) -> None:
        self.batch = replace(batch, data=batch.data.copy())
        self.shifts = np.zeros((len(batch.images), 2))

    def of(self, poses: NDArray) -> Slices:
        """The images, as samples of a body that each particle has moved by its twist (b, 6).

        All views share their data: what is subtracted in one frame is gone in the next, and only the last is valid.
        """
        batch = self.batch
        rotations, moves = (batch.per_image(part) for part in twists.motions(poses))
        shifts = np.einsum("mij,mj->mi", batch.axes, moves)
        change = np.asarray(shifts - self.shifts, f4, order="C")
        self.shifts = shifts
        if change.any():
            pairs = batch.data.view(f4)
            frequencies = np.ascontiguousarray(batch.points.T)
            threads.each_part(lambda part: _shift(pairs[part], frequencies, change[part]), len(change))
        return replace(batch, axes=np.asarray(batch.axes @ rotations, f4))

    def of_consensus(self) -> Slices:
        return self.of(np.zeros((len(self.batch), 6)))


@compiled("void(f4[:, :, ::1], f4[:, :, ::1], f4[:, ::1], f4[:, ::1], f4[:, ::1])")
def _interpolate(volume: NDArray, matrices: NDArray, offsets: NDArray, points: NDArray, out: NDArray) -> None:
    """Trilinear values at the voxel positions matrix @ point + offset, for each matrix; 0 outside the map."""
    box = len(volume)
    last = f4(len(volume) - 1)
    flat = row(volume, 0)
    for index in range(len(matrices)):
        m = row(matrices, index)
        offset = row(offsets, index)
        values = row(out, index)
        for p in range(len(points)):
            a = points[p, 0]
            b = points[p, 1]
            c = points[p, 2]
            x = m[0] * a + m[1] * b + m[2] * c + offset[0]
            y = m[3] * a + m[4] * b + m[5] * c + offset[1]
            z = m[6] * a + m[7] * b + m[8] * c + offset[2]
            total = f4(0)
            if 0 <= x < last and 0 <= y < last and 0 <= z < last:
                i = int(x)
                j = int(y)
                k = int(z)
                x = x - f4(i)
                y = y - f4(j)
                z = z - f4(k)
                for dk, along_z in ((0, f4(1) - z), (1, z)):
                    for dj, along_y in ((0, f4(1) - y), (1, y)):
                        place = ((k + dk) * box + j + dj) * box + i
                        total += along_z * along_y * (flat[place] + x * (flat[place + 1] - flat[place]))
            values[p] = total


def pull(volumes: NDArray | list[NDArray], poses: NDArray, points: NDArray) -> NDArray:
    """(K, P): each of K smooth maps, or the only one, at the places to which a twist (K, 6) takes the points (P, 3)."""
    box = volumes[0].shape[-1]
    rotations, shifts = twists.motions(poses)
    matrices = np.asarray(box * rotations, f4, order="C")
    offsets = np.asarray(box * shifts + box // 2, f4, order="C")
    out = np.empty((len(poses), len(points)), f4)

    def fill(part: slice) -> None:
        if len(volumes) == 1:
            _interpolate(volumes[0], matrices[part], offsets[part], points, out[part])
            return
        for k in range(len(poses))[part]:
            _interpolate(volumes[k], matrices[k, None], offsets[k, None], points, out[k, None])

    threads.each_part(fill, len(poses))
    return out


class Movable:
    """A map that is zero outside a region, ready to be moved by cubic splines."""

    def __init__(self, volume: NDArray) -> None:
        self.box = len(volume)
        region = ndimage.find_objects((volume != 0).astype(np.int8), 1)[0] or (slice(0, self.box),) * 3
        self.origin = np.array([part.start for part in region]) - self.box // 2  # (z, y, x), as all vectors here
        self.spline = ndimage.spline_filter(volume[region], output=f4, mode="mirror")

    def add_to(self, total: NDArray, pose: NDArray) -> None:
        """total += the map, moved by a twist."""
        rotation, shift = twists.motions(pose)
        rotation = rotation[::-1, ::-1]
        shift = shift[::-1] * self.box
        corners = self.origin + np.indices((2, 2, 2)).reshape(3, -1).T * (np.array(self.spline.shape) - 1)
        reached = corners @ rotation.T + shift + self.box // 2
        low = np.floor(reached.min(0)).astype(int).clip(0, self.box)
        high = np.ceil(reached.max(0) + 1).astype(int).clip(0, self.box)
        if (part := total[tuple(map(slice, low, high))]).size:
            offset = rotation.T @ (low - self.box // 2 - shift) - self.origin
            part += ndimage.affine_transform(self.spline, rotation.T, offset, part.shape, prefilter=False)
