"""Quantitative analysis of q-space: one or two cylinders of known radius per voxel."""

from typing import Any

import numpy as np

from hydiprep.acquisition import Gradients, Timing
from hydiprep.acquisition.gradients import AnyGradients, as_gradients
from hydiprep.acquisition.timing import HOW_TO_SUPPLY
from hydiprep.findings import finding
from hydiprep.models.floor import floor_treatment
from hydiprep.models.microstructure.cylinder import LEAST_TIME, MOST_TIME, cylinder_attenuation
from hydiprep.models.microstructure.fibres import OUTPUTS, Transverse, fit_fibres
from hydiprep.models.spec import Maps, Model, too_few_directions
from hydiprep.models.voxels import Noise

_MILLIMETRES = 1e-3  # per µm


def fit_quaq(
    signal: np.ndarray,
    gradients: AnyGradients,
    *,
    fibre_radius: float,
    noise: Noise = None,
    noise_floor: str = "rician",
    denoised: bool = False,
    channels: float = 1.0,
) -> Maps:
    """Fit water inside cylinders of ``fibre_radius`` µm (Raguin et al., Eq. 8).

    Parameters
    ----------
    signal : ndarray, shape (..., volumes)
    gradients : Gradients or dipy.core.gradients.GradientTable
        With the pulse timing. Directions in the results are in the axes of its vectors.
    fibre_radius : float
        In µm.
    noise, noise_floor, denoised, channels : optional
        As in `fit_qspace`.

    Returns
    -------
    dict of ndarray
        ``dpar`` and ``dperp`` (mm²/s); ``nfibres``; ``peaks`` (..., 9), each as long as its
        fraction; and ``rms``.
    """
    gradients = as_gradients(gradients)
    MODEL.require(gradients, fibre_radius=fibre_radius)
    assert gradients.timing
    radius = fibre_radius * _MILLIMETRES
    q = gradients.timing.q(np.linspace(0, gradients.bvals.max(), 512))
    times = np.geomspace(LEAST_TIME, MOST_TIME, 256)
    low, high = np.log(times[[0, -1]] * radius**2 / gradients.timing.tau)
    table = Transverse(cylinder_attenuation(2 * np.pi * q * radius, times), low, high)
    treat = floor_treatment(noise_floor, gradients, denoised, channels)
    return fit_fibres(signal, gradients, noise, treat, table)


def _unmet_requirement(
    gradients: Gradients, fibre_radius: float | None = None, **_: Any
) -> str | None:
    missing = [] if fibre_radius and fibre_radius > 0 else ["--fibre-radius (µm)"]
    if not gradients.timing:
        missing.append(f"the pulse timing ({HOW_TO_SUPPLY})")
    if missing:
        return f"it needs {' and '.join(missing)}"
    if len(gradients.clusters) < 2:
        return "it needs two gradient strengths, and there is only one"
    return too_few_directions(gradients, 15)


def _review(maps: Maps, gradients: Gradients, fibre_radius: float, **_: Any) -> list[str]:
    timing: Timing | None = gradients.timing
    fitted = maps["dperp"][maps["nfibres"] > 0]
    if not timing or not fitted.size:
        return []
    warnings: list[str] = []
    if timing.small_delta > 0.2 * timing.big_delta:
        ratio = timing.small_delta / timing.big_delta
        warnings.append(finding("quaq-long-pulses", ratio=ratio))
    time = np.median(fitted) * timing.tau / (fibre_radius * _MILLIMETRES) ** 2
    if time < 0.5:
        warnings.append(finding("quaq-time-too-short", share=2 * time))
    if time > 1.5:
        warnings.append(finding("quaq-time-too-long"))
    return warnings


def _details(
    gradients: Gradients, fibre_radius: float, noise_floor: str = "rician", **_: Any
) -> dict[str, Any]:
    return {"FibreRadius": fibre_radius, "BMax": round(gradients.b_max), "NoiseFloor": noise_floor}


MODEL = Model(
    name="quaq",
    title="Quantitative analysis of q-space",
    fit=fit_quaq,
    outputs=OUTPUTS,
    unmet_requirement=_unmet_requirement,
    details=_details,
    review=_review,
    by_default=False,
    zero_means_unfitted=True,
    method="One or two cylinders of radius {FibreRadius} µm were fitted in each voxel [@raguin].",
)
