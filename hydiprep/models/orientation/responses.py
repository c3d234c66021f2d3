"""The signal of one fibre, of grey matter and of CSF, learnt from the scan itself."""

from dataclasses import dataclass

import numpy as np
from scipy.special import eval_legendre

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.interpolation import FOR_ORIENTATIONS, ORDER, SignalInterpolator
from hydiprep.models.floor import Treatment
from hydiprep.models.microstructure.tensor import quick_tensor
from hydiprep.models.qspace.shells import arithmetic_means, shell_membership
from hydiprep.models.voxels import Noise, representative_voxels
from hydiprep.numerics import harmonics
from hydiprep.numerics.blocks import parallel_map
from hydiprep.numerics.peaks import PeakFinder

_MOST_VOXELS = 20_000
_FOLDS = 4


@dataclass(frozen=True)
class Responses:
    """Signals on b0 and on each shell, in the units of the image.

    Parameters
    ----------
    fibre : ndarray, shape (shells + 1, even degrees)
        Legendre coefficients in the cosine of the angle to the fibre.
    gm, csf : ndarray, shape (shells + 1,), optional
        A tissue with no response is not fitted.
    """

    fibre: np.ndarray
    gm: np.ndarray | None = None
    csf: np.ndarray | None = None


class TissueSample:
    """Voxels of a scan, ranked without any threshold that would assume a diffusivity."""

    def __init__(
        self, signal: np.ndarray, gradients: Gradients, noise: Noise, treat: Treatment
    ) -> None:
        raw, sigma = representative_voxels(signal, gradients, noise, _MOST_VOXELS)
        self._gradients = gradients
        self._tensor = quick_tensor(raw, gradients)
        self._signal = treat(raw, sigma)
        # Dim voxels at the mask's rim look anisotropic by noise alone.
        self._solid = self._tensor["s0"] > 0.4 * np.median(self._tensor["s0"])

    def single_fibres(self, volumes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the signals and axes of the voxels that these volumes show as one bundle."""
        gradients = self._gradients.select(volumes)
        interpolator = SignalInterpolator(gradients, FOR_ORIENTATIONS)
        planes = interpolator.plane_integrals(gradients.b_max)
        odf = self._signal[:, volumes] @ planes.T.astype(np.float32)
        finder = PeakFinder(ORDER, 1.0)
        ranked = np.ascontiguousarray(finder.amplitudes(odf))
        ranked.sort()  # far faster than `np.percentile`
        # Only a lone, sharp peak stands far above the upper quartile of directions.
        prominence = ranked[:, -1] - ranked[:, round(0.75 * (ranked.shape[1] - 1))]
        # The root of S0 is a compromise: over S0 favours noise, not dividing favours coil gain.
        best = _highest(np.where(self._solid, prominence / np.sqrt(self._tensor["s0"]), -np.inf))
        return self._signal[best], harmonics.unit(finder(odf[best])[:, :3].astype(float))

    def responses(self, order: int) -> Responses:
        fibre = self._fibre_response(order)
        md, fa = self._tensor["md"], self._tensor["fa"]
        means = arithmetic_means(self._signal, self._gradients)
        usual = np.median(md)
        watery = (md >= np.percentile(md, 90)) & (md > 1.3 * usual)
        grey = self._solid & (md < 1.3 * usual) & (fa <= np.median(fa))
        # Of these, crossing fibres keep more signal far out, and part-CSF voxels less.
        outer = means[:, -1] / self._tensor["s0"]
        has_grey = grey.any() and len(self._gradients.shells) > 1
        if has_grey:
            grey &= outer <= np.percentile(outer[grey], 60)
        csf = means[_highest(np.where(watery, means[:, 0], -np.inf))] if watery.any() else None
        return Responses(
            fibre,
            means[grey].mean(axis=0) if has_grey else None,
            None if csf is None else csf.mean(axis=0),
        )

    def _fibre_response(self, order: int) -> np.ndarray:
        """Measure each volume in voxels that were chosen, and aligned, without it.

        Otherwise the noise that made a voxel look sharp would sharpen the response, which would
        then split single fibres in two.
        """
        gradients = self._gradients
        # Dealt out by b and direction, so that the order of the volumes does not matter.
        shell = shell_membership(gradients).argmax(axis=1)
        fold = np.argsort(np.lexsort((np.abs(gradients.bvecs @ [0.3, 0.5, 0.8]), shell))) % _FOLDS
        judges = [gradients.is_b0 | (fold != k) for k in range(_FOLDS)]
        signals, axes = zip(*parallel_map(self.single_fibres, judges), strict=True)
        values = np.array(signals)[fold, :, np.arange(len(fold))]
        cosines = np.einsum("nvk,nk->nv", np.array(axes)[fold], gradients.bvecs)
        rows = [np.append(values[gradients.is_b0].mean(), np.zeros(order // 2))]
        for own in (shell.volumes for shell in gradients.shells):
            rows.append(zonal_fit(values[own].ravel(), cosines[own].ravel(), order))
        return np.array(rows)


def zonal_fit(values: np.ndarray, cosines: np.ndarray, order: int) -> np.ndarray:
    """Return even Legendre coefficients, kept smooth where the angles leave gaps."""
    degree = np.arange(0, order + 1, 2)
    design = eval_legendre(degree, cosines[:, None])
    roughness = 1e-7 * len(values) * np.diag((degree * (degree + 1.0)) ** 2)
    return np.linalg.solve(design.T @ design + roughness, design.T @ values)


def _highest(scores: np.ndarray) -> np.ndarray:
    """Choose the top 3%, or up to 300 of a small sample: the very top is there by noise."""
    eligible = int(np.isfinite(scores).sum())
    count = max(1, min(300, eligible // 5), int(0.03 * eligible))
    return np.argsort(-scores, kind="stable")[:count]
