"""Multi-shell, multi-tissue constrained spherical deconvolution."""

from typing import Any

import numpy as np
from scipy.special import eval_legendre

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.gradients import AnyGradients, as_gradients
from hydiprep.models.floor import floor_treatment
from hydiprep.models.fod import FodBuilder
from hydiprep.models.responses import Responses, TissueSample
from hydiprep.models.shells import shell_membership
from hydiprep.models.spec import RATIO, Maps, Model, Output, too_few_directions, too_few_shells
from hydiprep.models.voxels import Noise, fit_voxels
from hydiprep.numerics import harmonics
from hydiprep.numerics.nnls import NonNegativeFit

_RESPONSE_ORDER = 10
_ORDER = 8
_LOBE_RADIUS = np.radians(18)  # about the half-width of a lobe at that order


def fit_csd(
    signal: np.ndarray,
    gradients: AnyGradients,
    *,
    noise: Noise = None,
    noise_floor: str = "rician",
    denoised: bool = False,
    channels: float = 1.0,
    responses: Responses | None = None,
) -> Maps:
    """Explain each voxel as non-negative amounts of fibres, grey matter and CSF.

    This is the model of Jeurissen et al. 2014, with fibres on 321 axes instead of in harmonics,
    so that no order limits the fit.
    A tissue with no response (grey matter, on a single shell) has no map.

    Parameters
    ----------
    signal : ndarray, shape (..., volumes)
    gradients : Gradients or dipy.core.gradients.GradientTable
        Directions in the results are in the axes of its vectors.
    noise, noise_floor, denoised, channels : optional
        As in `fit_qspace`.
    responses : Responses, optional
        By default they are learnt from the voxels given, which must then be a brain.

    Returns
    -------
    dict of ndarray
        ``fod`` (..., 45), as harmonics in MRtrix3's basis; its ``peaks`` (..., 9); and the amounts
        ``wm``, ``gm`` and ``csf``, which are 1 in a voxel equal to that response.
    """
    gradients = as_gradients(gradients)
    MODEL.require(gradients)
    treat = floor_treatment(noise_floor, gradients, denoised, channels)
    if responses is None:
        responses = TissueSample(signal, gradients, noise, treat).responses(_RESPONSE_ORDER)
    members = shell_membership(gradients)
    tissues = {"gm": responses.gm, "csf": responses.csf}
    isotropic = {name: members @ row for name, row in tissues.items() if row is not None}
    degree = 2 * np.arange(responses.fibre.shape[1])
    cosines = gradients.bvecs @ harmonics.hemisphere().T
    fibres = np.einsum(
        "nl,ndl->nd", members @ responses.fibre, eval_legendre(degree, cosines[..., None])
    )
    solve = NonNegativeFit(np.column_stack([*isotropic.values(), fibres]))
    build_fod = FodBuilder(_ORDER)
    first = len(isotropic)

    def fit(attenuation: np.ndarray, s0: np.ndarray, sigma: np.ndarray) -> Maps:
        samples = treat(attenuation, sigma) * s0[:, None]
        weights = solve(solve.correlate(samples))
        maps = build_fod(weights[:, first:])
        crowded = maps["peaks"][:, 6:].any(axis=1)
        weights[crowded] = _prefer_two(
            solve, samples[crowded], weights[crowded], maps["peaks"][crowded]
        )
        for key, values in build_fod(weights[crowded, first:]).items():
            maps[key][crowded] = values
        maps["wm"] = weights[:, first:].sum(axis=1)
        return maps | dict(zip(isotropic, weights.T, strict=False))

    return fit_voxels(fit, signal, gradients, noise)


def _prefer_two(
    solve: NonNegativeFit, samples: np.ndarray, weights: np.ndarray, peaks: np.ndarray
) -> np.ndarray:
    """Refit with fibres near two of three peaks only, and keep that unless it is clearly worse.

    Noise readily splits a third lobe off a crossing of two.
    """
    axes = harmonics.hemisphere()
    near = np.abs(harmonics.unit(peaks.reshape(-1, 3, 3)) @ axes.T) > np.cos(_LOBE_RADIUS)
    correlations = solve.correlate(samples)
    # At its optimum, a fit's sum of squares is the data's less weights · correlations.
    explained = np.sum(weights * correlations, axis=1)
    variance = (np.sum(np.square(samples, dtype=float), axis=1) - explained) / samples.shape[1]
    to_beat = explained - 3 * np.log(samples.shape[1]) * variance  # the BIC of three parameters
    for pair in ([0, 1], [0, 2], [1, 2]):
        allowed = correlations.copy()
        allowed[:, -len(axes) :][~near[:, pair].any(axis=1)] = -np.inf
        trial = solve(allowed)
        explained = np.sum(trial * correlations, axis=1)
        better = explained > to_beat
        weights[better], to_beat[better] = trial[better], explained[better]
    return weights


def _details(gradients: Gradients, noise_floor: str = "rician", **_: Any) -> dict[str, Any]:
    return {"Order": _ORDER, "BMax": round(gradients.b_max), "NoiseFloor": noise_floor}


MODEL = Model(
    name="csd",
    title="Multi-tissue constrained spherical deconvolution",
    fit=fit_csd,
    outputs=(
        Output("fod", RATIO, "Fibre ODF; a voxel equal to the response integrates to one", "sh"),
        Output("wm", RATIO, "Amount of the fibre response, the integral of the fibre ODF"),
        Output("gm", RATIO, "Amount of the grey-matter response; needs two shells", optional=True),
        Output("csf", RATIO, "Amount of the CSF response", optional=True),
        Output("peaks", RATIO, "Up to three maxima of the fibre ODF", "3vector"),
    ),
    unmet_requirement=lambda gradients, **_: (
        too_few_shells(gradients, 1) or too_few_directions(gradients, 15)
    ),
    details=_details,
    zero_means_unfitted=True,
    needs_even_gain=True,
    method="Fibre ODFs (order {Order}) were estimated by multi-tissue constrained spherical "
    "deconvolution [@jeurissen2014], with responses from the scan itself.",
)
