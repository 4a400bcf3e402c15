"""Preconditioned conjugate gradients on arrays of any shape."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from specvols_cli.runtime import progress

Operator = Callable[[NDArray], NDArray]


@dataclass(frozen=True)
class Stopping:
    tolerance: float  # of the residual, relative to the right-hand side
    iterations: int = 50


@dataclass(frozen=True)
class Convergence:
    label: str
    iterations: int
    residual: float
    tolerance: float

    @property
    def warnings(self) -> list[str]:
        if self.residual <= self.tolerance:
            return []
        return [
            f"{self.label}: conjugate gradients stopped short after {self.iterations} iterations, at residual "
            f"{self.residual:.1e} (tolerance {self.tolerance:.0e}). Raise --iterations to go further."
        ]


def _dot(a: NDArray, b: NDArray) -> float:
    return float(np.einsum("i,i->", a.ravel(), b.ravel(), dtype=float))


def solve(
    apply: Operator, precondition: Operator, right: NDArray, stopping: Stopping, label: str
) -> tuple[NDArray, Convergence]:
    """Solve apply(x) = right within the range of the preconditioner, in whose norm the residual is measured."""
    solution = np.zeros_like(right)
    residual = right.copy()
    direction = precondition(residual)
    first = size = _dot(residual, direction)
    steps = 0
    with progress.bar(label, stopping.iterations) as advance:
        while steps < stopping.iterations and size > min(stopping.tolerance, 1) ** 2 * first:
            image = apply(direction)
            if (curvature := _dot(direction, image)) <= 0:  # rounding has used up the operator's positivity
                break
            solution += size / curvature * direction
            residual -= size / curvature * image
            image = precondition(residual)
            size, before = _dot(residual, image), size
            direction *= size / before
            direction += image
            steps += 1
            advance(1)
    relative = float(np.sqrt(max(size, 0) / first)) if first else 0.0
    progress.log.info(f"{label}: {steps} iterations, residual {relative:.1e}")
    return solution, Convergence(label, steps, relative, stopping.tolerance)
