"""Each stage's result as a class, which alone knows the keys and file names under which it is stored.

Shapes are given for n particles, a job's box N, the covariance's box B, q eigenvolumes and r spectral volumes.
"""

from specvols_cli.formats.jobs.results.base import Contents, StageResult
from specvols_cli.formats.jobs.results.bodies import BodiesResult, BodyEntry
from specvols_cli.formats.jobs.results.components import CoordsResult, CovarianceResult
from specvols_cli.formats.jobs.results.deform import DeformResult
from specvols_cli.formats.jobs.results.exclusions import Exclusions
from specvols_cli.formats.jobs.results.manifold import LaplacianResult, SpecvolsResult
from specvols_cli.formats.jobs.results.mean import MeanResult
from specvols_cli.formats.jobs.results.poses import Poses, Refinement

__all__ = [
    "BodiesResult",
    "BodyEntry",
    "Contents",
    "CoordsResult",
    "CovarianceResult",
    "DeformResult",
    "Exclusions",
    "LaplacianResult",
    "MeanResult",
    "Poses",
    "Refinement",
    "SpecvolsResult",
    "StageResult",
]
