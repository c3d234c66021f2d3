"""Fitting one or two dispersed (Watson) bundles to voxels whose fibre ODF is roughly known."""

from collections.abc import Iterator
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from hydiprep.numerics import harmonics
from hydiprep.numerics.eigen import symmetric_eigen

_KAPPAS = np.geomspace(0.7, 40, 24)
# The places in it that are tried for two bundles: equal ones, and some unequal ones over 3.
_FIRST, _SECOND = np.transpose([*((k, k) for k in range(24)), *permutations(range(9, 24, 2), 2)])


def even_legendre(cosines: np.ndarray, count: int) -> np.ndarray:
    return legvander(cosines, 2 * count - 2)[..., ::2]


class Bundles(NamedTuple):
    """A fit of each voxel."""

    axes: np.ndarray  # bundles × voxels × 3
    amounts: np.ndarray  # bundles × voxels
    kappas: np.ndarray  # bundles × voxels
    explained: np.ndarray  # the sum of squares

    def odf(self, voxels: np.ndarray) -> np.ndarray:
        """Return its shape on `harmonics.hemisphere`, at any scale."""
        cosines = self.axes[:, voxels] @ harmonics.hemisphere().T
        watson = np.exp(self.kappas[:, voxels, None] * (cosines**2 - 1))
        return np.sum(self.amounts[:, voxels, None] * watson, axis=0)


class Cones:
    """``isotropic`` is volumes × tissues, and ``fibre`` volumes × even Legendre degrees.

    Each fit takes samples and the weights of fibres on `harmonics.hemisphere`.
    """

    def __init__(self, isotropic: np.ndarray, fibre: np.ndarray, bvecs: np.ndarray) -> None:
        self._axes = harmonics.hemisphere()
        self._fibre, self._bvecs = fibre.astype(np.float32), bvecs
        self._products = self._axes[:, [0, 1, 2, 0, 0, 1]] * self._axes[:, [0, 1, 2, 1, 2, 2]]
        self._tissues = np.linalg.qr(isotropic)[0].astype(np.float32)
        nodes = (np.arange(200) + 0.5) / 200
        watson = np.exp(np.outer(_KAPPAS, nodes**2 - 1))
        self._cones = watson @ even_legendre(nodes, fibre.shape[1]) / watson.sum(axis=1)[:, None]
        self._alike, self._paired = (
            np.einsum("kl,km->lmk", a, b).reshape(-1, len(a))
            for a, b in ((self._cones, self._cones), (self._cones[_FIRST], self._cones[_SECOND]))
        )

    def one(self, samples: np.ndarray, fibres: np.ndarray) -> Bundles:
        axes = self._mean_axes(fibres)
        terms, (rest, by_tissues) = self._terms(axes), self._without_tissues(samples)
        gains = np.maximum(self._along(terms, rest), 0) ** 2 / self._power(terms)
        kappas, explained = _KAPPAS[gains.argmax(axis=1)], by_tissues + gains.max(axis=1)
        return Bundles(axes[None], np.ones((1, len(axes))), kappas[None], explained)

    def two(
        self, samples: np.ndarray, fibres: np.ndarray, peaks: np.ndarray, price: np.ndarray
    ) -> Iterator[Bundles]:
        """Share the fibres out between each pair of the peaks in turn.

        A second κ costs ``price``, which is taken off what the fit explains.
        """
        rest, by_tissues = self._without_tissues(samples)
        for pair in combinations(harmonics.unit(peaks).swapaxes(0, 1), 2):
            axes = np.array(pair)
            for _ in range(2):
                nearer = np.greater(*np.abs(axes @ self._axes.T))
                axes = np.array([self._mean_axes(fibres * own) for own in (nearer, ~nearer)])
            first, second = map(self._terms, axes)
            a, b = self._along(first, rest)[:, _FIRST], self._along(second, rest)[:, _SECOND]
            aa, bb = self._power(first)[:, _FIRST], self._power(second)[:, _SECOND]
            ab = _overlap(first, second) @ self._paired
            amounts = np.array([a * bb - b * ab, b * aa - a * ab]) / (aa * bb - ab**2)
            gains = np.where((amounts > 0).all(axis=0), amounts[0] * a + amounts[1] * b, -np.inf)
            gains -= np.outer(price, _FIRST != _SECOND)
            best, explained = gains.argmax(axis=1), by_tissues + gains.max(axis=1)
            kappas = _KAPPAS[[_FIRST[best], _SECOND[best]]]
            yield Bundles(axes, amounts[:, range(len(best)), best], kappas, explained)

    def _mean_axes(self, fibres: np.ndarray) -> np.ndarray:
        return symmetric_eigen(fibres @ self._products)[1]

    def _without_tissues(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what the isotropic tissues leave, and the sum of squares that they explain."""
        rest = samples - samples @ self._tissues @ self._tissues.T
        return rest, np.sum(np.square(samples, dtype=float) - np.square(rest, dtype=float), axis=1)

    def _terms(self, axes: np.ndarray) -> np.ndarray:
        """Return voxels × degrees × volumes: a fibre's signal, less what tissues can explain."""
        cosines = (axes @ self._bvecs.T).astype(np.float32)
        terms = even_legendre(cosines, self._fibre.shape[1]) * self._fibre
        terms = np.ascontiguousarray(terms.swapaxes(1, 2))
        flat = terms.reshape(-1, len(self._bvecs))
        flat -= flat @ self._tissues @ self._tissues.T
        return terms

    def _along(self, terms: np.ndarray, rest: np.ndarray) -> np.ndarray:
        return np.einsum("vln,vn->vl", terms, rest) @ self._cones.T

    def _power(self, terms: np.ndarray) -> np.ndarray:
        return _overlap(terms, terms) @ self._alike


def _overlap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first @ second.swapaxes(1, 2)).reshape(len(first), first.shape[1] ** 2)
