"""Generalised q-sampling and quantitative anisotropy."""

from typing import Any

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.gradients import AnyGradients, as_gradients
from hydiprep.acquisition.interpolation import FOR_ORIENTATIONS, ORDER, SignalInterpolator
from hydiprep.models.floor import floor_treatment
from hydiprep.models.orientation.odf import ODF_PEAK_THRESHOLD, odf_maps
from hydiprep.models.spec import RATIO, Maps, Model, Output, odf_outputs, too_few_directions
from hydiprep.models.voxels import Noise, fit_voxels
from hydiprep.models.water import FreeWater, estimate_free_water
from hydiprep.numerics import harmonics
from hydiprep.numerics.peaks import PeakFinder

SAMPLING_LENGTH = 1.25  # in root-mean-square displacements of free water


def fit_gqi(
    signal: np.ndarray,
    gradients: AnyGradients,
    *,
    noise: Noise = None,
    noise_floor: str = "rician",
    denoised: bool = False,
    channels: float = 1.0,
    water: FreeWater | None = None,
) -> Maps:
    """Return the spin distribution ψ(u) ∝ ∫ S(q) sinc(2πL q·u) dq (Daianu et al. 2015, Eq. 4).

    It is scaled so that free water has a value of one. ``iso`` is its minimum, and ``qa`` the
    height of the first peak above that (Eq. 7).

    Parameters
    ----------
    signal : ndarray, shape (..., volumes)
    gradients : Gradients or dipy.core.gradients.GradientTable
        Directions in the results are in the axes of its vectors.
    noise, noise_floor, denoised, channels : optional
        As in `fit_qspace`.
    water : FreeWater, optional
        By default it is estimated from the voxels given, which must then include some CSF.

    Returns
    -------
    dict of ndarray
        ``qa`` and ``iso``; ``odf`` (..., 45), as harmonics in MRtrix3's basis; its ``gfa``; and its
        ``peaks`` (..., 9), up to three vectors.
    """
    gradients = as_gradients(gradients)
    MODEL.require(gradients)
    transform = spin_transform(gradients, water or estimate_free_water(signal, gradients))
    treat = floor_treatment(noise_floor, gradients, denoised, channels)
    find_peaks = PeakFinder(ORDER, ODF_PEAK_THRESHOLD)

    def fit(attenuation: np.ndarray, s0: np.ndarray, sigma: np.ndarray) -> Maps:
        spins = treat(attenuation, sigma) @ transform * s0[:, None]
        amplitudes = find_peaks.amplitudes(spins)
        maps = odf_maps(spins, find_peaks, amplitudes)
        iso = np.maximum(amplitudes.min(axis=1), 0)
        qa = np.maximum(np.linalg.norm(maps["peaks"][:, :3], axis=1) - iso, 0)
        return maps | {"iso": iso, "qa": qa}

    return fit_voxels(fit, signal, gradients, noise)


def spin_transform(gradients: Gradients, water: FreeWater) -> np.ndarray:
    """Return samples × harmonics of the spin distribution.

    The integral runs over the interpolated signal, which gives each sample the weight of the
    q-space around it. A plain sum favours the crowded shells, and makes false peaks.
    """
    reach = SAMPLING_LENGTH * np.sqrt(6 * water.diffusivity * gradients.b_max)

    def weight(radii: np.ndarray) -> np.ndarray:
        phases = reach * radii[:, None]
        return radii[:, None] ** 2 * harmonics.funk_hecke(
            lambda t: np.sinc(phases * t / np.pi), ORDER
        )

    radii = (np.arange(200) + 0.5) / 200
    decay = np.exp(-gradients.b_max * water.diffusivity * radii**2)
    of_water = water.signal * np.mean(weight(radii)[:, 0] * decay)
    interpolator = SignalInterpolator(gradients, FOR_ORIENTATIONS)
    return (interpolator.integral(gradients.b_max, weight).T / of_water).astype(np.float32)


def details(
    gradients: Gradients, noise_floor: str = "rician", water: FreeWater | None = None, **_: Any
) -> dict[str, Any]:
    own = {"BMax": round(gradients.b_max), "SamplingLength": SAMPLING_LENGTH}
    scale = {"WaterSignal": water.signal, "WaterDiffusivity": water.diffusivity} if water else {}
    return own | {"NoiseFloor": noise_floor} | scale


MODEL = Model(
    name="gqi",
    title="Generalised q-sampling",
    fit=fit_gqi,
    outputs=(
        *odf_outputs("Spin distribution function, relative to free water"),
        Output("qa", RATIO, "Quantitative anisotropy of the first peak, relative to free water"),
        Output("iso", RATIO, "Isotropic part of the spin distribution, relative to free water"),
    ),
    unmet_requirement=lambda gradients, **_: too_few_directions(gradients, 15),
    details=details,
    zero_means_unfitted=True,
    needs_even_gain=True,
    method="Spin distribution functions and quantitative anisotropy were computed by generalised "
    "q-sampling [@yeh2010; @daianu2015] with a sampling length of {SamplingLength}.",
)
