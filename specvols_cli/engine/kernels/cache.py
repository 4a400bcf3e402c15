"""Compiled loops on disk, in files that are named after all that went into them.

numba's own cache knows a loop by its own source file alone, so a changed helper or constant would leave the old
machine code in use. It also numbers the versions for unlike processors as they arrive, so two ranks that compile at
once can load each other's. Here, whoever writes a file of some name writes the same code, and a race does no harm.
"""

import hashlib
import inspect
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import caching

_ALWAYS_USED = Path(__file__).with_name("lanes.py")  # its arithmetic and its compiler options are used without a name


class LoopCache(caching.FunctionCache):
    """Lies where numba's would. A file that cannot be read or written only costs a compilation."""

    def __init__(self, loop: Any, signature: str) -> None:
        function = loop.py_func
        super().__init__(function)
        sources = _digest([signature, _ALWAYS_USED.read_bytes(), *_ingredients(function)])
        machine = _digest([loop.targetctx.codegen().magic_tuple(), numba.__version__, sys.version])
        self._of_loop = f"{Path(function.__code__.co_filename).stem}.{function.__name__}-"
        self._of_sources = f"{self._of_loop}{sources}-"
        self._cache_file = caching.IndexDataCacheFile(self.cache_path, f"{self._of_sources}{machine}", sources)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged pickle can raise anything
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            self.flush()  # the index may be damaged
            super().save_overload(sig, data)
            for path in Path(self.cache_path).glob(f"{self._of_loop}*.nb[ic]"):
                if not path.name.startswith(self._of_sources):
                    path.unlink(missing_ok=True)


def _digest(parts: list) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _ingredients(loop: FunctionType) -> Iterator[object]:
    """The source files of the loop and of all that it calls in its package, and the constants that those use."""
    package = loop.__module__.partition(".")[0]
    visited = set()

    def is_ours(module: str | None) -> bool:
        return (module or "").partition(".")[0] == package

    def of(thing: Any, names: list[str]) -> Iterator[object]:
        """`names` are those in the code that uses the thing, and so the attributes that it may take of a module."""
        if callable(thing):
            thing = inspect.unwrap(thing)  # a compiled helper's or an intrinsic's own function
        if isinstance(thing, np.ndarray):
            yield thing.dtype.str, thing.shape, thing.tobytes()
        elif isinstance(thing, int | float | complex | str | np.generic):
            yield thing
        elif isinstance(thing, tuple):
            for item in thing:
                yield from of(item, names)
        elif isinstance(thing, ModuleType) and is_ours(thing.__name__):
            yield from among(vars(thing), names)
        elif isinstance(thing, FunctionType) and is_ours(thing.__module__) and thing not in visited:
            visited.add(thing)
            used = _names_in(thing.__code__)
            enclosed = tuple(cell.cell_contents for cell in thing.__closure__ or ())
            yield Path(thing.__code__.co_filename).read_bytes()
            yield from among(thing.__globals__, used)
            yield from of((thing.__defaults__, enclosed), used)

    def among(namespace: dict[str, Any], names: list[str]) -> Iterator[object]:
        for name in names:
            if name in namespace:
                yield from of(namespace[name], [other for other in names if other != name])

    return of(loop, [])


def _names_in(code: CodeType) -> list[str]:
    """The global names and attributes that this code uses, with those of the functions inside it."""
    inner = [name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names_in(constant)]
    return [*code.co_names, *inner]
