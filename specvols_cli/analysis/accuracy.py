"""A job against a simulation's truth: the paper's mean-subtracted FSC."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from specvols_cli.runtime import threads


def truncated_fsc(volumes: NDArray, weights: NDArray, truth: Callable[[int], NDArray], true_mean: NDArray) -> NDArray:
    """Curves (r - 1, N/2 + 1): row i compares truth(s) - true_mean with terms 1 .. i + 1 of the expansion.

    They are averaged over the rows s of `weights`. Maps and plain images both work.
    """
    box = true_mean.shape[-1]
    k = np.meshgrid(*[fft.fftfreq(box, 1 / box)] * (true_mean.ndim - 1), np.arange(box // 2 + 1), indexing="ij")
    shell = np.rint(np.sqrt(sum(axis**2 for axis in k))).ravel()
    order = np.argsort(shell, kind="stable")
    edges = np.searchsorted(shell[order], np.arange(box // 2 + 2))
    mates = np.asarray(np.where(k[-1] % (box // 2) == 0, 1, np.sqrt(2)), np.float32)

    def by_shell(values: NDArray) -> list[NDArray]:
        flat = (fft.rfftn(np.asarray(values, np.float32)) * mates).ravel()[order[: edges[-1]]].view(np.float32)
        return np.split(flat, 2 * edges[1:-1])

    terms = [np.array(parts) for parts in zip(*map(by_shell, volumes[1:]), strict=True)]
    grams = np.array([part.astype(float) @ part.T for part in terms])

    def curves(s: int) -> NDArray:
        motion = by_shell(truth(s) - true_mean)
        kept = np.tril(weights[s, 1:] * np.ones((len(volumes) - 1, 1)))
        cross = kept @ np.array([part @ true for part, true in zip(terms, motion, strict=True)]).T
        norm = np.einsum("ri,sij,rj->rs", kept, grams, kept) * [true.astype(float) @ true for true in motion]
        return np.divide(cross, np.sqrt(norm.clip(0)), out=np.zeros_like(cross), where=norm > 0)

    return np.mean(threads.each(curves, range(len(weights))), 0)
