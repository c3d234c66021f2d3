"""Diffusion kurtosis imaging."""

from typing import Any, NamedTuple

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.gradients import AnyGradients, as_gradients
from hydiprep.findings import finding
from hydiprep.models.floor import floor_treatment
from hydiprep.models.microstructure.bulk_diffusivity import measure_bulk_diffusivity
from hydiprep.models.microstructure.dki_solver import KurtosisSolver, is_determined
from hydiprep.models.microstructure.mean_kurtosis import MeanSignalKurtosis
from hydiprep.models.microstructure.tensor import B_SLACK, tensor_measures
from hydiprep.models.spec import DIFFUSIVITY, RATIO, Maps, Model, Output, Undetermined
from hydiprep.models.voxels import Noise, fit_voxels
from hydiprep.numerics.kurtosis import kurtosis_measures

# s/mm² in vivo. Above about 3000 the expansion in b fails. The extra 15% admits HYDI's 3375.
_BMAX_IN_VIVO = 1.15 * 3000
_LEAST_B = 1400.0  # At a lower b, kurtosis changes the signal by less than noise does.
# The same limit for slow tissue. It is lower, because the bulk diffusivity is known only roughly.
_LEAST_SCALED_B = 1000.0
_LEAST_B_RATIO = 1.3  # of the highest b to the lowest; two closer shells act as one
_MOST_SLOWDOWN = 8.0  # No tissue is taken to be more times slower than a living brain.
_MOST_KURTOSIS = 10.0  # as in DIPY; higher values come only from a diffusivity near zero


class Calibration(NamedTuple):
    """The highest b that may be used."""

    limit: float


def fit_dki(
    signal: np.ndarray,
    gradients: AnyGradients,
    *,
    noise: Noise = None,
    noise_floor: str = "rician",
    denoised: bool = False,
    channels: float = 1.0,
    dki_bmax: float | None = None,
    calibration: Calibration | None = None,
) -> Maps:
    """Fit ln E = −b D(n) + b² MD² W(n)/6 (Jensen et al. 2005) by weighted linear least squares.

    A voxel is fitted again if it has a negative diffusivity or kurtosis in any direction (Tabesh et
    al. 2011), or if noise could be why its kurtosis is far under that of its own shell means.
    It is then drawn towards that, and towards the shape that kurtosis has in tissue.

    Parameters
    ----------
    signal : ndarray, shape (..., volumes)
    gradients : Gradients or dipy.core.gradients.GradientTable
        With two shells and 15 directions up to the highest b that is used.
    noise, noise_floor, denoised, channels : optional
        As in `fit_qspace`.
    dki_bmax : float, optional
        The highest b to use, in s/mm². By default it is 3450, or more in proportion if the tissue
        is slower than any living brain.
    calibration : optional
        Used by the interface, which has already chosen that b.

    Returns
    -------
    dict of ndarray, shape (...)
        The mean, axial and radial kurtosis ``mk``, ``ak`` and ``rk``; its anisotropy ``kfa``; the
        tensor's ``fa``, and ``md``, ``ad`` and ``rd`` (mm²/s); and ``regularised``, which is 1
        where the fit was repeated.

    Examples
    --------
    >>> from hydiprep.simulate.schemes import shelled
    >>> gradients = shelled([1000, 2000], [30, 30])
    >>> decay = gradients.bvals * 0.001
    >>> round(float(fit_dki(np.exp(-decay + 0.8 * decay**2 / 6), gradients)["mk"]), 3)
    0.8
    """
    gradients = as_gradients(gradients)
    MODEL.require(gradients, dki_bmax=dki_bmax)
    if calibration is None:
        calibration = _calibrate(signal, gradients, dki_bmax)
    used = _volumes(gradients, calibration.limit)
    used_gradients = gradients.select(used)
    treat = floor_treatment(noise_floor, gradients, denoised, channels)
    solve = KurtosisSolver(used_gradients)
    guide = MeanSignalKurtosis(gradients, used)

    def fit(attenuation: np.ndarray, _: np.ndarray, sigma: np.ndarray) -> Maps:
        samples = treat(attenuation, sigma)
        diffusion, variance, regularised = solve(samples[:, used], sigma, guide(samples))
        maps = {}
        for key, values in kurtosis_measures(diffusion, variance).items():
            maps[key] = np.clip(values, 0, _MOST_KURTOSIS)
        tensor_maps = tensor_measures(diffusion / used_gradients.b_max)
        for key in ("fa", "md", "ad", "rd"):
            maps[key] = tensor_maps[key]
        maps["regularised"] = regularised
        return maps

    return fit_voxels(fit, signal, gradients, noise)


def _volumes(gradients: Gradients, limit: float) -> np.ndarray:
    """Choose the b0s and the whole shells up to ``limit``."""
    chosen = gradients.is_b0.copy()
    for shell in gradients.clusters:
        chosen[shell.volumes] = shell.b <= limit
    return chosen


def _shortfall(gradients: Gradients, limit: float, least_b: float) -> str | None:
    """Return why the volumes up to ``limit`` cannot give the kurtosis, or None if they can."""
    used = gradients.select(_volumes(gradients, limit))
    within = f" up to b = {limit:.0f}" if len(used) < len(gradients) else ""
    if len(used.clusters) < 2:
        count = "only 1" if used.clusters else "none"
        return f"it needs 2 shells{within}, and there is {count}"
    if used.b_max < _LEAST_B_RATIO * used.clusters[0].b:
        return f"it needs shells{within} whose b differ by a factor of {_LEAST_B_RATIO}"
    if used.b_max < least_b:
        return f"it needs a b of {least_b:.0f}, and the highest{within} is {used.b_max:.0f}"
    if not is_determined(used):
        return f"the directions{within} do not determine it; it needs 15, and 6 on a second shell"
    return None


def _calibrate(
    signal: np.ndarray, gradients: Gradients, dki_bmax: float | None = None
) -> Calibration:
    """Choose the highest b, which rises in proportion as the tissue is slower."""
    slowdown = min(measure_bulk_diffusivity(signal, gradients).slowdown, _MOST_SLOWDOWN)
    limit = _b_limit(dki_bmax, slowdown)
    reason = _shortfall(gradients, limit, _LEAST_SCALED_B * slowdown)
    if reason is None:
        return Calibration(limit)
    if slowdown > 1:
        reason = f"in tissue {slowdown:.1f} times as slow as a living brain, {reason}"
    raise Undetermined(reason)


def _b_limit(dki_bmax: float | None, slowdown: float) -> float:
    if dki_bmax:
        return B_SLACK * dki_bmax
    return _BMAX_IN_VIVO * slowdown


def _unmet_requirement(gradients: Gradients, dki_bmax: float | None = None, **_: Any) -> str | None:
    # The bulk diffusivity is not known yet, so allow every shell that the slowest tissue could use.
    return _shortfall(gradients, _b_limit(dki_bmax, _MOST_SLOWDOWN), _LEAST_B)


def _review(
    maps: Maps, gradients: Gradients, calibration: Calibration, dki_bmax: float | None = None
) -> list[str]:
    highest = gradients.select(_volumes(gradients, calibration.limit)).b_max
    if dki_bmax or highest <= _BMAX_IN_VIVO:
        return []
    return [finding("dki-higher-b-used", b=highest)]


def _details(
    gradients: Gradients,
    calibration: Calibration,
    maps: Maps,
    noise_floor: str = "rician",
    **_: Any,
) -> dict[str, Any]:
    return {
        "BMax": round(gradients.select(_volumes(gradients, calibration.limit)).b_max),
        "NoiseFloor": noise_floor,
        "RegularisedVoxels": int(maps["regularised"].sum()),
    }


MODEL = Model(
    name="dki",
    title="Diffusion kurtosis",
    fit=fit_dki,
    outputs=(
        Output("mk", RATIO, "Mean kurtosis"),
        Output("ak", RATIO, "Axial kurtosis"),
        Output("rk", RATIO, "Radial kurtosis"),
        Output("kfa", RATIO, "Fractional anisotropy of the kurtosis tensor"),
        Output("fa", RATIO, "Fractional anisotropy"),
        Output("md", DIFFUSIVITY, "Mean diffusivity"),
        Output("ad", DIFFUSIVITY, "Axial diffusivity"),
        Output("rd", DIFFUSIVITY, "Radial diffusivity"),
        Output("regularised", RATIO, "1 where the plain fit was implausible, and was repeated"),
    ),
    unmet_requirement=_unmet_requirement,
    calibrate=_calibrate,
    details=_details,
    review=_review,
    zero_means_unfitted=True,
    method="The kurtosis tensor [@jensen2005] was fitted by weighted linear least squares up to"
    ' b = {BMax} s/mm², with the noise floor treated as "{NoiseFloor}". Voxels with a negative'
    " diffusivity or kurtosis in any direction [@tabesh2011], or an implausibly low mean kurtosis,"
    " were regularised towards the kurtosis of their own shell means.",
)
