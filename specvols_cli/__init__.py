"""A map for every cryo-EM particle, by Laplacian spectral volumes. docs/python.md describes the library.

`run`, `landscape` and the stages' functions load on first use, so that importing this package is instant.
"""

from typing import Any

from specvols_cli import aliases
from specvols_cli.runtime.errors import InputError

__version__ = "1.0.0"
__all__ = ["InputError", "Job", "landscape", "run"]

aliases.install()


def __dir__() -> list[str]:
    from specvols_cli.pipeline.table import STAGES

    return [*__all__, *STAGES, "__version__"]


def __getattr__(name: str) -> Any:
    if name.startswith("_") or name not in __dir__():
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name == "landscape":
        from specvols_cli.pipeline.steps.landscape import landscape

        return landscape
    from specvols_cli.pipeline import front

    return getattr(front, name) if name in __all__ else front.entry(name)
