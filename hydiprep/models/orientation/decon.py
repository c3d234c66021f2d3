"""Deconvolution of the spin distribution function."""

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.gradients import AnyGradients, as_gradients
from hydiprep.acquisition.interpolation import ORDER
from hydiprep.models.floor import Treatment, floor_treatment
from hydiprep.models.orientation import gqi
from hydiprep.models.orientation.fod import FodBuilder
from hydiprep.models.orientation.responses import TissueSample
from hydiprep.models.spec import RATIO, Maps, Model, Output
from hydiprep.models.voxels import Noise, fit_voxels
from hydiprep.models.water import FreeWater, estimate_free_water
from hydiprep.numerics import harmonics
from hydiprep.numerics.nnls import NonNegativeFit

# The background is free, so without a penalty any amount of evenly spread fibre would fit too.
_SPARSITY = 0.1


def fit_decon(
    signal: np.ndarray,
    gradients: AnyGradients,
    *,
    noise: Noise = None,
    noise_floor: str = "rician",
    denoised: bool = False,
    channels: float = 1.0,
    water: FreeWater | None = None,
) -> Maps:
    """Solve ψ = ψ_fibres ⊗ ψ_single + background (Daianu et al. 2015, Eq. 5 and 6).

    ψ is `fit_gqi`'s, and ψ_single is learnt from the voxels given. The fibre ODF is non-negative,
    and scaled so that a lone fibre's peak, which is ``qa``, is as high as its QA.

    Parameters
    ----------
    signal : ndarray, shape (..., volumes)
        Of a brain, or at least of many voxels with one fibre.
    gradients : Gradients or dipy.core.gradients.GradientTable
        Directions in the results are in the axes of its vectors.
    noise, noise_floor, denoised, channels : optional
        As in `fit_qspace`.
    water : FreeWater, optional
        By default it is estimated from the voxels given, which must then include some CSF.

    Returns
    -------
    dict of ndarray
        ``fod`` (..., 45), as harmonics in MRtrix3's basis; its ``peaks`` (..., 9); and ``qa``.
    """
    gradients = as_gradients(gradients)
    MODEL.require(gradients)
    treat = floor_treatment(noise_floor, gradients, denoised, channels)
    return deconvolve(
        signal, gradients, noise, treat, water or estimate_free_water(signal, gradients)
    )


def deconvolve(
    signal: np.ndarray, gradients: Gradients, noise: Noise, treat: Treatment, water: FreeWater
) -> Maps:
    transform = gqi.spin_transform(gradients, water)
    voxels, axes = TissueSample(signal, gradients, noise, treat).single_fibres(
        np.ones(len(gradients), bool)
    )
    degree = harmonics.degrees(ORDER)
    # By the addition theorem, a function symmetric about n has coefficients gain_l · Y_lm(n).
    along = np.mean(voxels @ transform * harmonics.basis(axes, ORDER), axis=0)
    gains = np.bincount(degree, along)[degree] * 4 * np.pi / (2 * degree + 1)
    on_grid = harmonics.basis(harmonics.hemisphere(), ORDER)
    atoms = on_grid * gains
    atoms /= np.ptp(on_grid @ atoms[0]) or 1
    solve = NonNegativeFit(atoms[:, 1:].T)
    build_fod = FodBuilder(ORDER)

    def fit(attenuation: np.ndarray, s0: np.ndarray, sigma: np.ndarray) -> Maps:
        spins = treat(attenuation, sigma) @ transform[:, 1:] * s0[:, None]
        correlations = solve.correlate(spins)
        weights = solve(correlations - _SPARSITY * correlations.max(axis=1, keepdims=True))
        maps = build_fod(weights / ((1 - _SPARSITY) * build_fod.unit_height))
        return maps | {"qa": np.linalg.norm(maps["peaks"][:, :3], axis=1)}

    return fit_voxels(fit, signal, gradients, noise)


MODEL = Model(
    name="decon",
    title="Deconvolution of the spin distribution",
    fit=fit_decon,
    outputs=(
        Output("fod", RATIO, "Fibre ODF, relative to free water", "sh"),
        Output("qa", RATIO, "Quantitative anisotropy of the first fibre, relative to free water"),
        Output("peaks", RATIO, "Up to three maxima of the fibre ODF", "3vector"),
    ),
    unmet_requirement=gqi.MODEL.unmet_requirement,
    details=gqi.details,
    zero_means_unfitted=True,
    needs_even_gain=True,
    method="The spin distribution was deconvolved by that of a single fibre [@yeh2011].",
)
