"""A map for every cryo-EM particle, by Laplacian spectral volumes. docs/reference/python.md describes the library.

Its functions load on first use, so that importing this package is instant.
"""

import importlib
from typing import TYPE_CHECKING, Any

from specvols_cli import aliases
from specvols_cli.runtime.errors import InputError

if TYPE_CHECKING:
    from specvols_cli.pipeline.front import bodies, coords, covariance, deform, laplacian, mean, run, specvols
    from specvols_cli.pipeline.job import Job
    from specvols_cli.pipeline.steps.deposit import deposit
    from specvols_cli.pipeline.steps.landscape import landscape
    from specvols_cli.pipeline.tools.front import movie, reconstruct, select

__version__ = "1.0.0"
__all__ = [
    "InputError",
    "Job",
    "bodies",
    "coords",
    "covariance",
    "deform",
    "deposit",
    "landscape",
    "laplacian",
    "mean",
    "movie",
    "reconstruct",
    "run",
    "select",
    "specvols",
]

_MODULES = {  # within `pipeline`; the others are in `front`
    "Job": "job",
    "deposit": "steps.deposit",
    "landscape": "steps.landscape",
    "movie": "tools.front",
    "reconstruct": "tools.front",
    "select": "tools.front",
}

aliases.install()


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not TYPE_CHECKING:  # or a type checker would take any misspelt name

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.pipeline.{_MODULES.get(name, 'front')}"), name)
