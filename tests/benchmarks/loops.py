"""Each hot loop on one thread, beside what the machine can do: python tests/benchmarks/loops.py

Arithmetic is compared with BLAS's matrix product, and traffic with NumPy's addition within the second-level cache.
Only the operations and bytes that the method needs are counted, not padding or the locating of samples.
"""

import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
from scipy import fft

from specvols_cli.engine.operators.backprojection import Band, Sums
from specvols_cli.engine.operators.projection import Projector
from specvols_cli.runtime import context, threads

sys.path.insert(0, str(Path(__file__).parent.parent))
from support import acquisition, in_memory

IMAGES, REPEATS = 1000, 5
rng = np.random.default_rng(0)


def seconds(function):
    times = []
    for _ in range(REPEATS):
        started = time.thread_time()
        function()
        times.append(time.thread_time() - started)
    return min(times)


def limits():
    """Operations and bytes per second."""
    matrix, row = rng.random((800, 800), np.float32), np.zeros(1 << 16, np.float32)
    adding = seconds(lambda: [np.add(row, 1, out=row) for _ in range(1000)]) / 1000
    return 2 * len(matrix) ** 3 / seconds(lambda: matrix @ matrix), 2 * row.nbytes / adding


def batch(box):
    pixels = rng.standard_normal((IMAGES, box, box), np.float32)
    return next(in_memory(acquisition(IMAGES, box), pixels).batches(box / 2))


def cases():
    """A name, a function, its number of samples, and each sample's operations and bytes."""
    for box, r, coupled in ((108, 1, True), (40, 8, True), (108, 15, False), (64, 48, False)):
        slices, sums = batch(box), Sums(Band(0, box / 2, coupled), r, box / 2)
        add, width = partial(sums.add, slices, rng.random((len(slices), r), np.float32)), sums.grams + 2 * r
        yield f"spread, {r} volumes, {box} px", add, slices.weight.size, 17 * width, 64 * width
    for box, r in ((108, 1), (40, 8), (40, 16), (48, 48)):
        slices, table = batch(box), Projector.of(rng.random((r, box, box, box), np.float32), max(64 / box, 1))
        if r <= 8:
            subtract = partial(table.subtract, slices, np.zeros((len(slices), r)))
            yield f"subtract, {r} volumes, {box} px", subtract, slices.weight.size, 36 * r, 64 * r
        if r >= 8:
            operations = 32 * r + 2 * r * (r + 3)
            yield (
                f"correlate, {r} volumes, {box} px",
                partial(table.correlate, slices),
                slices.weight.size,
                operations,
                64 * r,
            )
    pixels = rng.standard_normal((32, 108, 108), np.float32)
    yield "FFT, per pixel, 108 px", partial(fft.rfft2, pixels), pixels.size, 2.5 * np.log2(108**2), 16


def main():
    with context.running(1), threads.single_threaded_blas():
        print(f"{'':32}{'ns':>7}{'arithmetic':>12}{'traffic':>9}{'limits: GFLOP/s':>17}{'GB/s':>6}")
        for name, function, samples, operations, traffic in cases():
            each, (flops, bandwidth) = seconds(function) / samples, limits()
            shares = f"{operations / each / flops:12.0%}{traffic / each / bandwidth:9.0%}"
            print(f"{name:32}{each * 1e9:7.1f}{shares}{flops / 1e9:17.0f}{bandwidth / 1e9:6.0f}")


if __name__ == "__main__":
    main()
