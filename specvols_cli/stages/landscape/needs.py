"""The memory of a landscape's steps, in bytes. The data decide their sizes, so each is announced as it begins."""

from specvols_cli.engine.images import passes
from specvols_cli.engine.images.stream import batch_images
from specvols_cli.inference.scene import working_bands, working_projector_bytes
from specvols_cli.runtime import threads
from specvols_cli.stages.landscape.likelihoods import CHUNK


def back_projecting(n: int, features: int, box: int) -> float:
    """Fitting and filtering the volumes of some features of n particles."""
    sums = sum(band.size(features, box / 2) for band in working_bands(features, box, n))
    return sums + 40 * features * box**3 + 16 * n * features


def projecting(n: int, axes: int, nuisances: int, box: int) -> float:
    """Making a table of the particles' likelihoods."""
    volumes = nuisances + axes + 1
    return 2 * working_projector_bytes(volumes, box) + 12 * batch_images() * volumes**2 + likelihoods(n, axes)


def likelihoods(n: int, axes: int) -> float:
    terms = axes * (axes + 3) // 2
    return 4 * passes.rows_held(n) * terms


def populating(n: int, nodes: int, tables: int = 1) -> float:
    """Fitting the nodes' shares, with so many tables of their likelihoods."""
    fitting = 8 * nodes * (40 * nodes + 3 * CHUNK * threads.count())
    return 4 * passes.rows_held(n) * tables * nodes + fitting
