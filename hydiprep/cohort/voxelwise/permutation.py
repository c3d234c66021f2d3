"""A permutation test with TFCE, after Freedman and Lane (1983) and Winkler et al. (2014).

The permuted_ols of nilearn is not used, because it exchanges any scan for any other. That is not
valid when there are several sites, or several scans of a subject.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hydiprep.cohort.voxelwise.exchange import Exchange
from hydiprep.numerics.blocks import parallel_stream
from hydiprep.numerics.tfce import Enhancer

# How many columns of shuffled designs go into one matrix product. It is fixed, so that the
# rounding does not depend on the number of threads.
_BATCH_COLUMNS = 96
# How many voxels are held in double precision at a time.
_BLOCK_VOXELS = 4096
# A smaller fraction is rounding error, since the values are stored as float32.
_ROUNDING = 1e-6
# Scores that differ by less than this fraction are tied. A shuffle that changes nothing must tie
# with the observed data, despite rounding.
_TIE = 1e-4


class Outcome(NamedTuple):
    """The result of a permutation test.

    Attributes
    ----------
    effect, t : ndarray, shape (contrasts, voxels)
    p : ndarray, shape (contrasts, voxels)
        Corrected for all voxels, both signs and all contrasts.
    least_p : float
        The smallest p that these permutations of this design could have given.
    """

    effect: np.ndarray
    t: np.ndarray
    p: np.ndarray
    least_p: float


class _Contrast:
    """One tested column, and the residuals of the values after all other columns are fitted.

    ``basis`` is an orthonormal basis of the design. Its last column is the part of the tested
    column that the others do not explain.
    """

    def __init__(self, values: np.ndarray, exchange: Exchange, index: int) -> None:
        columns = np.column_stack([*exchange.other_columns(index), exchange.tested[:, index]])
        basis, triangle = np.linalg.qr(exchange.centred(columns))
        basis *= np.sign(np.diag(triangle))
        others, tested = basis[:, :-1], basis[:, -1]
        self.basis = basis.astype(np.float32)
        self.effect = np.empty(values.shape[1])
        self._degrees_of_freedom = exchange.degrees_of_freedom
        # Each voxel's residuals are scaled to unit length, or are zero if it does not vary.
        self._residuals = np.empty(values.shape, np.float32)
        for start in range(0, values.shape[1], _BLOCK_VOXELS):
            voxels = slice(start, start + _BLOCK_VOXELS)
            residuals = exchange.centred(values[:, voxels])
            residuals -= others @ (others.T @ residuals)
            self.effect[voxels] = tested @ residuals / abs(triangle[-1, -1])
            length = np.linalg.norm(residuals, axis=0)
            varies = length > _ROUNDING * np.linalg.norm(values[:, voxels].astype(float), axis=0)
            self._residuals[:, voxels] = residuals / np.where(varies, length, np.inf)

    def t(self, bases: np.ndarray) -> np.ndarray:
        """Return t as shuffles × voxels, given shuffled bases as shuffles × rows × columns.

        Shuffling the design is equivalent to shuffling the residuals, and is much cheaper.
        """
        n_shuffles, n_rows, n_columns = bases.shape
        stacked = bases.swapaxes(1, 2).reshape(-1, n_rows).astype(np.float32)
        coefficients = (stacked @ self._residuals).reshape(n_shuffles, n_columns, -1)
        explained = np.einsum("skv,skv->sv", coefficients, coefficients)
        unexplained = np.maximum(1 - explained, _ROUNDING)
        return coefficients[:, -1] * np.sqrt(self._degrees_of_freedom / unexplained)


def permutation_test(
    values: np.ndarray,
    mask: np.ndarray,
    exchange: Exchange,
    n_permutations: int,
    seed: int,
    progress: Callable[[int], None] = lambda done: None,
) -> Outcome:
    """Test each contrast of a design in each voxel.

    Parameters
    ----------
    values : ndarray, shape (rows, voxels)
        A row for each of the rows of ``exchange``, and a column for each voxel of ``mask``.
    mask : ndarray of bool, 3-D
    exchange : Exchange
    n_permutations : int
        The observed data count as the first permutation.
    seed : int
    progress : callable, optional
        It is given the number of permutations done so far.
    """
    enhance = Enhancer(mask)
    contrasts = [_Contrast(values, exchange, index) for index in range(exchange.tested.shape[1])]
    bases = np.hstack([contrast.basis for contrast in contrasts])
    n_columns = contrasts[0].basis.shape[1]
    tested_columns = slice(n_columns - 1, None, n_columns)
    batch_size = max(1, _BATCH_COLUMNS // n_columns)

    def run_batch(start: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each shuffle's highest score, and whether it left a tested column unchanged."""
        numbers = range(start, min(start + batch_size, n_permutations))
        generators = [np.random.default_rng([seed, number]) for number in numbers]
        shuffled = np.array([exchange.shuffle(bases, rng) for rng in generators])
        by_contrast = np.split(shuffled, len(contrasts), axis=2)
        maxima = []
        for contrast, shuffled_bases in zip(contrasts, by_contrast, strict=True):
            maxima.append([enhance(t_map).max() for t_map in contrast.t(shuffled_bases)])
        cosines = np.abs(np.sum(shuffled * bases, axis=1))[:, tested_columns]
        return np.max(maxima, axis=0), cosines.max(axis=1) > 1 - _TIE

    t = np.vstack([contrast.t(contrast.basis[None]) for contrast in contrasts])
    scores = np.array([enhance(t_map) for t_map in t])
    null_scores = [scores.max()]
    n_unchanged = 1
    for highest, is_unchanged in parallel_stream(run_batch, range(1, n_permutations, batch_size)):
        null_scores.extend(highest)
        n_unchanged += int(is_unchanged.sum())
        progress(len(null_scores))

    n_lower = np.searchsorted(np.sort(null_scores), scores * (1 - _TIE))
    p = (n_permutations - n_lower) / n_permutations
    effect = np.array([contrast.effect for contrast in contrasts])
    return Outcome(effect, t, p, least_p=n_unchanged / len(null_scores))
