"""A fixed few steps of L-BFGS, for a function that is costly and whose curvature is known to be near 1."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import LbfgsInvHessProduct

_SHORTENING = (0.1, 0.5)  # the least and the most that is left of a step that did not descend


def descend(function: Callable[[NDArray], tuple[float, NDArray]], size: int, steps: int) -> NDArray:
    """The point (size,) that is reached from zero. `function` gives a value and a gradient."""
    point = np.zeros(size)
    value, gradient = function(point)
    moves: list[NDArray] = []
    changes: list[NDArray] = []
    move = -gradient
    taken = 0
    for _ in range(2 * steps):
        if taken == steps or not move.any():
            break
        tried_value, tried_gradient = function(point + move)
        if not tried_value < value:
            slope = gradient @ move
            lowest_of_parabola = -slope / max(2 * (tried_value - value - slope), 1e-30)
            move *= np.clip(lowest_of_parabola, *_SHORTENING)
            continue
        taken += 1
        change = tried_gradient - gradient
        point = point + move
        value, gradient = tried_value, tried_gradient
        if move @ change > 0:
            moves.append(move)
            changes.append(change)
        move = -gradient
        if moves:
            scale = (moves[-1] @ changes[-1]) / (changes[-1] @ changes[-1])
            move = scale * LbfgsInvHessProduct(np.array(moves), scale * np.array(changes)).matvec(move)
    return point
