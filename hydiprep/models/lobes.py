"""Taking out the lobes that noise has put into a fibre ODF.

A non-negative fit is sparse. It readily splits a third lobe off a crossing of two, breaks one
dispersed bundle up into several, and scatters a weak bundle's weight until its peak is lost.
"""

import numpy as np
from numpy.polynomial.legendre import legvander

from hydiprep.models.fod import FodBuilder
from hydiprep.numerics import harmonics
from hydiprep.numerics.eigen import symmetric_eigen
from hydiprep.numerics.nnls import NonNegativeFit

_LOBE_RADIUS = np.radians(18)  # about the half-width of a lobe of order 8
_BUNDLE_RADIUS = np.radians(12)  # the axes next to a peak
_KAPPAS = np.geomspace(0.7, 40, 24)
_LEAST_KAPPA = 2  # a wider cone is no bundle: three that cross would pass for it
# How much worse than the free fit a simpler one may be, in noise variances. A cone's bound is for
# each weight of the free fit, of which chance gives one.
_TWO_BUNDLES_EXCESS, _CONE_EXCESS = 8, 2.5


class FibreFit:
    """Weights of isotropic tissues and then of fibres on `harmonics.hemisphere`.

    ``isotropic`` is volumes × tissues, and ``fibre`` volumes × even Legendre degrees.
    """

    def __init__(
        self, isotropic: np.ndarray, fibre: np.ndarray, bvecs: np.ndarray, build_fod: FodBuilder
    ) -> None:
        self._axes, self._first = harmonics.hemisphere(), isotropic.shape[1]
        self._fibre, self._bvecs, self._build_fod = fibre.astype(np.float32), bvecs, build_fod
        fibres = np.einsum("nl,ndl->nd", fibre, self._legendre(bvecs @ self._axes.T))
        self._solve = NonNegativeFit(np.column_stack([isotropic, fibres]))
        self._tissues = np.linalg.qr(isotropic)[0].astype(np.float32)
        nodes = (np.arange(200) + 0.5) / 200
        watson = np.exp(np.outer(_KAPPAS, nodes**2 - 1))
        self._cones = watson @ self._legendre(nodes) / watson.sum(axis=1, keepdims=True)

    def __call__(self, samples: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return the weights, and the fibre ODF with its peaks."""
        correlations = self._solve.correlate(samples)
        weights = self._solve(correlations)
        # At its optimum, a fit's sum of squares is the data's less weights · correlations.
        free = np.sum(weights * correlations, axis=1)
        variance = (np.sum(np.square(samples, dtype=float), axis=1) - free) / samples.shape[1]
        cone_bound = free - _CONE_EXCESS * np.count_nonzero(weights, axis=1) * variance
        fibres = weights[:, self._first :]
        maps = self._build_fod(fibres)
        peaks = maps["peaks"].reshape(-1, 3, 3)

        def redraw(rows: np.ndarray, shape: np.ndarray) -> None:
            scale = fibres[rows].sum(axis=1) / np.maximum(shape.sum(axis=1), 1e-30)
            for key, values in self._build_fod(scale[:, None] * shape).items():
                maps[key][rows] = values

        # A third fibre must earn its three parameters, by the BIC.
        rows = np.flatnonzero(peaks[:, 2].any(axis=1))
        to_beat = (free - 3 * np.log(samples.shape[1]) * variance)[rows]
        for pair in ([0, 1], [0, 2], [1, 2]):
            trial, explained = self._near(correlations[rows], peaks[rows][:, pair], _LOBE_RADIUS)
            better = explained > to_beat
            weights[rows[better]], to_beat[better] = trial[better], explained[better]
        redraw(rows, fibres[rows])

        # Are several peaks one dispersed bundle? If not, two may do without the stray weights.
        rows = np.flatnonzero(peaks[:, 1].any(axis=1))
        bundles, by_bundles = self._near(correlations[rows], peaks[rows], _BUNDLE_RADIUS)
        axes, kappas, by_cone = self._best_cones(samples[rows], fibres[rows])
        cone = (by_cone > np.maximum(cone_bound[rows], by_bundles)) & (kappas > _LEAST_KAPPA)
        two = by_bundles > (free - _TWO_BUNDLES_EXCESS * variance)[rows]
        two &= ~cone & ~peaks[rows, 2].any(axis=1)
        redraw(rows[two], bundles[two, self._first :])
        redraw(rows[cone], np.exp(kappas[cone, None] * ((axes[cone] @ self._axes.T) ** 2 - 1)))
        return weights, maps

    def _legendre(self, cosines: np.ndarray) -> np.ndarray:
        return legvander(cosines, 2 * self._fibre.shape[1] - 2)[..., ::2]

    def _near(
        self, correlations: np.ndarray, peaks: np.ndarray, radius: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Refit with fibres near some peaks only. Return the weights, and what they explain."""
        cosines = harmonics.unit(peaks).reshape(-1, 3) @ self._axes.T.astype(np.float32)
        near = np.abs(cosines.reshape(*peaks.shape[:2], len(self._axes))) > np.cos(radius)
        allowed = correlations.copy()
        allowed[:, self._first :][~near.any(axis=1)] = -np.inf
        weights = self._solve(allowed)
        return weights, np.sum(weights * correlations, axis=1)

    def _best_cones(self, samples: np.ndarray, fibres: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the axis and κ of one Watson bundle, and the sum of squares that it explains."""
        products = self._axes[:, [0, 1, 2, 0, 0, 1]] * self._axes[:, [0, 1, 2, 1, 2, 2]]
        axes = symmetric_eigen(fibres @ products)[1]
        terms = self._legendre((axes @ self._bvecs.T).astype(np.float32)) * self._fibre
        terms = np.ascontiguousarray(terms.swapaxes(1, 2))
        isotropic = samples @ self._tissues
        rest = samples - isotropic @ self._tissues.T
        flat = terms.reshape(-1, samples.shape[1])
        flat -= flat @ self._tissues @ self._tissues.T
        along = np.maximum(np.einsum("vln,vn->vl", terms, rest) @ self._cones.T, 0)
        grams = (terms @ terms.swapaxes(1, 2)).reshape(len(terms), terms.shape[1] ** 2)
        pairs = np.einsum("kl,km->lmk", self._cones, self._cones).reshape(-1, len(_KAPPAS))
        gains = along**2 / (grams @ pairs)
        explained = np.sum(np.square(samples, dtype=float) - np.square(rest, dtype=float), axis=1)
        return axes, _KAPPAS[gains.argmax(axis=1)], explained + gains.max(axis=1)
