"""A permutation test with TFCE, after Freedman and Lane 1983 and Winkler et al. 2014.

nilearn's permuted_ols exchanges any scan for any other, which sites and subjects forbid.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hydiprep.cohort.voxelwise.exchange import Exchange
from hydiprep.numerics.blocks import parallel_stream
from hydiprep.numerics.tfce import Enhancer

_BATCH_COLUMNS = 96  # of shuffled designs in one product; the same for any number of threads
_BLOCK_VOXELS = 4096
_LEAST_SCATTER = 1e-6  # of the values, which are stored as float32
_TIE = 1e-4  # a shuffle that changes nothing gives the same score, but for rounding


class Outcome(NamedTuple):
    """Contrasts × voxels. ``p`` is corrected for all the voxels, both signs and all contrasts."""

    effect: np.ndarray
    t: np.ndarray
    p: np.ndarray
    least_p: float  # that these permutations of this design could have given


class _Contrast:
    """One tested column, and the values less what the other columns explain."""

    def __init__(self, values: np.ndarray, exchange: Exchange, number: int) -> None:
        columns = np.column_stack([*exchange.others(number), exchange.tested[:, number]])
        basis, triangle = np.linalg.qr(exchange.centred(columns))
        basis *= np.sign(np.diag(triangle))
        self.basis, self._freedom = basis.astype(np.float32), exchange.freedom
        self.effect = np.empty(values.shape[1])
        self._residuals = np.empty(values.shape, np.float32)
        for start in range(0, values.shape[1], _BLOCK_VOXELS):
            part = slice(start, start + _BLOCK_VOXELS)
            rest = exchange.centred(values[:, part])
            rest -= basis[:, :-1] @ (basis[:, :-1].T @ rest)
            self.effect[part] = basis[:, -1] @ rest / abs(triangle[-1, -1])
            size = np.linalg.norm(rest, axis=0)
            scatters = size > _LEAST_SCATTER * np.linalg.norm(values[:, part].astype(float), axis=0)
            self._residuals[:, part] = rest / np.where(scatters, size, np.inf)

    def t(self, bases: np.ndarray) -> np.ndarray:
        """Return shuffles × voxels. To shuffle the design is to shuffle the residuals back."""
        rows = bases.swapaxes(1, 2).reshape(-1, bases.shape[1]).astype(np.float32)
        fits = (rows @ self._residuals).reshape(len(bases), bases.shape[2], -1)
        unexplained = np.maximum(1 - np.einsum("skv,skv->sv", fits, fits), 1e-6)
        return fits[:, -1] * np.sqrt(self._freedom / unexplained)


def permutation_test(
    values: np.ndarray,
    mask: np.ndarray,
    exchange: Exchange,
    n_permutations: int,
    seed: int,
    progress: Callable[[int], None] = lambda done: None,
) -> Outcome:
    """Test ``values``: a row for each of ``exchange``'s, a column for each of ``mask``'s voxels.

    The data as they are count as the first permutation.
    """
    enhance = Enhancer(mask)
    contrasts = [_Contrast(values, exchange, k) for k in range(exchange.tested.shape[1])]
    bases, width = np.hstack([own.basis for own in contrasts]), contrasts[0].basis.shape[1]
    size = max(1, _BATCH_COLUMNS // width)

    def batch(start: int) -> np.ndarray:
        """Return, for each shuffle, its highest score, and whether it left a tested column be."""
        numbers = range(start, min(start + size, n_permutations))
        shuffled = np.array(
            [exchange.shuffle(bases, np.random.default_rng([seed, k])) for k in numbers]
        )
        highest = [
            [enhance(row).max() for row in own.t(part)]
            for own, part in zip(contrasts, np.split(shuffled, len(contrasts), axis=2), strict=True)
        ]
        likeness = np.abs(np.sum(shuffled * bases, axis=1))[:, width - 1 :: width]
        return np.column_stack([np.max(highest, axis=0), likeness.max(axis=1) > 1 - _TIE])

    t = np.vstack([own.t(own.basis[None]) for own in contrasts])
    scores = np.array([enhance(row) for row in t])
    null, done = [np.array([[scores.max(), True]])], 1
    for found in parallel_stream(batch, range(1, n_permutations, size)):
        null.append(found)
        progress(done := done + len(found))
    highest, unchanged = np.vstack(null).T
    lower = np.searchsorted(np.sort(highest), scores * (1 - _TIE))
    effect = np.array([own.effect for own in contrasts])
    return Outcome(effect, t, (n_permutations - lower) / n_permutations, float(unchanged.mean()))
