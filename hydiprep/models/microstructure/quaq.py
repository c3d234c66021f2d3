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

_MM_PER_MICRON = 1e-3
# The size of the table of the signal across a cylinder.
_TABLE_B_VALUES = 512
_TABLE_TIMES = 256
_LEAST_DIRECTIONS = 15  # as in the scheme of Raguin et al.
_LONGEST_PULSE = 0.2  # δ/Δ; beyond it, the pulses do not count as short
# D⊥τ/a². Under the first, the typical displacement √(2D⊥τ) is less than the radius. Over the
# second, the signal hardly depends on D⊥ any more.
_SHORTEST_TIME = 0.5
_LONGEST_TIME = 1.5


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
    radius = fibre_radius * _MM_PER_MICRON
    q = gradients.timing.q(np.linspace(0, gradients.bvals.max(), _TABLE_B_VALUES))
    times = np.geomspace(LEAST_TIME, MOST_TIME, _TABLE_TIMES)
    low, high = np.log(times[[0, -1]] * radius**2 / gradients.timing.tau)
    table = Transverse(cylinder_attenuation(2 * np.pi * q * radius, times), low, high)
    treat = floor_treatment(noise_floor, gradients, denoised, channels)
    return fit_fibres(signal, gradients, noise, treat, table)


def _unmet_requirement(
    gradients: Gradients, fibre_radius: float | None = None, **_: Any
) -> str | None:
    missing = []
    if not (fibre_radius and fibre_radius > 0):
        missing.append("--fibre-radius (µm)")
    if not gradients.timing:
        missing.append(f"the pulse timing ({HOW_TO_SUPPLY})")
    if missing:
        return f"it needs {' and '.join(missing)}"
    if len(gradients.clusters) < 2:
        return "it needs two gradient strengths, and there is only one"
    return too_few_directions(gradients, _LEAST_DIRECTIONS)


def _review(maps: Maps, gradients: Gradients, fibre_radius: float, **_: Any) -> list[str]:
    timing: Timing | None = gradients.timing
    fitted = maps["dperp"][maps["nfibres"] > 0]
    if not timing or not fitted.size:
        return []
    warnings: list[str] = []
    if timing.small_delta > _LONGEST_PULSE * timing.big_delta:
        ratio = timing.small_delta / timing.big_delta
        warnings.append(finding("quaq-long-pulses", ratio=ratio))
    time = np.median(fitted) * timing.tau / (fibre_radius * _MM_PER_MICRON) ** 2
    if time < _SHORTEST_TIME:
        warnings.append(finding("quaq-time-too-short", share=2 * time))
    if time > _LONGEST_TIME:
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
