"""Taking out the lobes that noise has put into a fibre ODF.

A non-negative fit is sparse. It readily splits a third lobe off a crossing of two, breaks a
dispersed bundle up into several, and scatters a weak bundle's weight until its peak is lost.
"""

import numpy as np

from hydiprep.models.orientation.cones import Cones, even_legendre
from hydiprep.models.orientation.fod import FodBuilder
from hydiprep.numerics import harmonics
from hydiprep.numerics.nnls import NonNegativeFit

_LOBE_RADIUS = np.radians(18)  # about the half-width of a lobe of order 8
_BUNDLE_RADIUS = np.radians(12)  # the axes next to a peak
_PAIRS = [0, 1], [0, 2], [1, 2]
# Wider cones are no bundles: three that cross would pass for them.
_LEAST_KAPPA, _LEAST_KAPPA_OF_TWO = 2, 4
# How much worse than the free fit a simpler one may be, in noise variances. A cone's bound is for
# each weight of the free fit, of which chance gives one.
_TWO_BUNDLES_EXCESS, _CONE_EXCESS = 8, 2.5
_AIC = 2  # what one more parameter must gain, in noise variances


class FibreFit:
    """Weights of isotropic tissues and then of fibres on `harmonics.hemisphere`.

    ``isotropic`` is volumes × tissues, and ``fibre`` volumes × even Legendre degrees.
    """

    def __init__(
        self, isotropic: np.ndarray, fibre: np.ndarray, bvecs: np.ndarray, build_fod: FodBuilder
    ) -> None:
        self._axes, self._first = harmonics.hemisphere(), isotropic.shape[1]
        self._build_fod = build_fod
        fibres = np.einsum("nl,ndl->nd", fibre, even_legendre(bvecs @ self._axes.T, fibre.shape[1]))
        self._solve = NonNegativeFit(np.column_stack([isotropic, fibres]))
        self._cones = Cones(isotropic, fibre, bvecs)

    def __call__(self, samples: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return the weights, and the fibre ODF with its peaks."""
        correlations = self._solve.correlate(samples)
        weights = self._solve(correlations)
        # At its optimum, a fit's sum of squares is the data's less weights · correlations.
        free = np.sum(weights * correlations, axis=1)
        variance = (np.sum(np.square(samples, dtype=float), axis=1) - free) / samples.shape[1]
        cone_bound = free - _CONE_EXCESS * np.count_nonzero(weights, axis=1) * variance
        narrow_bound = free - _TWO_BUNDLES_EXCESS * variance
        fibres = weights[:, self._first :]
        maps = self._build_fod(fibres)
        peaks = maps["peaks"].reshape(-1, 3, 3)

        def redraw(rows: np.ndarray, shape: np.ndarray) -> None:
            scale = fibres[rows].sum(axis=1) / np.maximum(shape.sum(axis=1), 1e-30)
            for key, values in self._build_fod(scale[:, None] * shape).items():
                maps[key][rows] = values

        # A third fibre goes if two narrow bundles fit hardly worse.
        rows = np.flatnonzero(peaks[:, 2].any(axis=1))
        to_beat = narrow_bound[rows]
        for pair in _PAIRS:
            trial, explained = self._near(correlations[rows], peaks[rows][:, pair], _LOBE_RADIUS)
            better = explained > to_beat
            weights[rows[better]], to_beat[better] = trial[better], explained[better]
        redraw(rows, fibres[rows])

        # Against two dispersed bundles, it must earn its three parameters by the BIC.
        rows = rows[peaks[rows, 2].any(axis=1)]
        three = peaks[rows]
        by_three = self._near(correlations[rows], three, _BUNDLE_RADIUS)[1]
        price = 3 * np.log(samples.shape[1]) * variance[rows]
        to_beat = np.maximum(cone_bound[rows], by_three - price)
        for cones in self._cones.two(samples[rows], fibres[rows], three, _AIC * variance[rows]):
            better = (cones.explained > to_beat) & (cones.kappas.mean(axis=0) > _LEAST_KAPPA_OF_TWO)
            to_beat[better] = cones.explained[better]
            redraw(rows[better], cones.odf(better))

        # Are several peaks one dispersed bundle? If not, two may do without the stray weights.
        rows = np.flatnonzero(peaks[:, 1].any(axis=1))
        bundles, by_bundles = self._near(correlations[rows], peaks[rows], _BUNDLE_RADIUS)
        cone = self._cones.one(samples[rows], fibres[rows])
        one = cone.explained > np.maximum(cone_bound[rows], by_bundles)
        one &= cone.kappas[0] > _LEAST_KAPPA
        two = (by_bundles > narrow_bound[rows]) & ~one & ~peaks[rows, 2].any(axis=1)
        redraw(rows[two], bundles[two, self._first :])
        redraw(rows[one], cone.odf(one))
        return weights, maps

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
