"""The import paths of earlier releases. Each old name is the very module that took its place."""

import importlib
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "specvols_cli.tomography": "specvols_cli.engine",
    "specvols_cli.formats.job": "specvols_cli.pipeline.job",
    "specvols_cli.stages.covariance": "specvols_cli.stages.components.covariance",
    "specvols_cli.stages.coords": "specvols_cli.stages.components.coords",
    "specvols_cli.stages.laplacian": "specvols_cli.stages.manifold.laplacian",
    "specvols_cli.stages.placement": "specvols_cli.stages.manifold.placement",
    "specvols_cli.stages.specvols": "specvols_cli.stages.volumes.specvols",
    "specvols_cli.stages.reconstruct": "specvols_cli.stages.volumes.reconstruct",
}


class Aliases:
    """An import hook that answers for the names in `MOVED` and their submodules, and for nothing else."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        for old, new in MOVED.items():
            if name == old or name.startswith(f"{old}."):
                return ModuleSpec(name, self, loader_state=new + name.removeprefix(old))  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__
        sys.modules[module.__name__] = importlib.import_module(module.__spec__.loader_state)


def offering(name: str, module: str) -> Callable[[str], Any]:
    """The `__getattr__` of a package that was once a module. Its public name is loaded from `module` on first use."""

    def attribute(wanted: str) -> Any:
        if wanted != name:
            raise AttributeError(f"module {module.rpartition('.')[0]!r} has no attribute {wanted!r}")
        return getattr(importlib.import_module(module), name)

    return attribute


def install() -> None:
    if not any(isinstance(finder, Aliases) for finder in sys.meta_path):
        sys.meta_path.insert(0, Aliases())
