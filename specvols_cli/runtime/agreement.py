"""Results that every process of a run must share exactly."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from specvols_cli.runtime import ranks

P = ParamSpec("P")
R = TypeVar("R")


def agreed(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a function whose result rounding can change outright, such as an eigenvector's sign or a verdict.

    Unlike processors round differently, so under MPI all ranks go on with the first one's result. Call it from the
    run's own thread.
    """

    @wraps(function)
    def with_first_result(*arguments: P.args, **keywords: P.kwargs) -> R:
        result = function(*arguments, **keywords)
        return ranks.on_first(lambda: result)

    return with_first_result
