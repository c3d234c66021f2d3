"""Neurite orientation dispersion and density imaging."""

import warnings
from typing import Any

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.gradients import AnyGradients, as_gradients
from hydiprep.findings import finding
from hydiprep.models.floor import floor_treatment
from hydiprep.models.microstructure import tensor
from hydiprep.models.microstructure.noddi_calibration import (
    LEAST_B,
    Calibration,
    as_diffusivity,
    calibrate,
    floor_channels,
)
from hydiprep.models.microstructure.noddi_solver import (
    IMMOBILE,
    NDI,
    ROOT_ODI,
    TISSUE,
    WATER,
    NoddiSolver,
)
from hydiprep.models.spec import RATIO, Maps, Model, Output, too_few_directions
from hydiprep.models.voxels import Noise, fit_voxels

_LEAST_B_RATIO = 1.3  # of the highest b to the lowest; two closer shells act as one
_LEAST_DIRECTIONS = 15  # as many as there are spherical harmonics up to order 4
# In a living brain, ndi is near 1 only in the densest tracts and at the mask's edge. A larger share
# of the tissue than this gets a warning.
_MOST_SATURATED = 0.1
_SATURATED_NDI = 0.95


def fit_noddi(
    signal: np.ndarray,
    gradients: AnyGradients,
    *,
    noise: Noise = None,
    noise_floor: str = "rician",
    denoised: bool = False,
    channels: float = 1.0,
    noddi_dpar: float | None = None,
    noddi_diso: float | None = None,
    tissue_state: str = "auto",
    calibration: Calibration | None = None,
) -> Maps:
    """Fit E = fwf · E_water + (1 − fwf) · (ndi · E_sticks + (1 − ndi) · E_hindered).

    The sticks scatter in a Watson distribution, and hinder the water around them by their density
    (Zhang et al. 2012). Fixed tissue also has water that does not move (Alexander et al. 2010).

    Parameters
    ----------
    signal : ndarray, shape (..., volumes)
    gradients : Gradients or dipy.core.gradients.GradientTable
        Of two shells or more. Directions in the results are in the axes of its vectors.
    noise, noise_floor, denoised, channels : optional
        As in `fit_qspace`. With ``rician``, the floor is part of the fitted signal.
    noddi_dpar, noddi_diso : float, optional
        The diffusivities along neurites and of free water, in mm²/s. By default they are 0.0017
        and 0.003. In fixed tissue the first is fitted to the most anisotropic voxels, and the
        second is 0.002.
    tissue_state : {"auto", "living", "fixed"}
        ``auto`` takes the tissue for fixed, with a warning, if the d∥ that fits it best is under
        0.0013; unless it is as fast as a living brain on average, and has water at body heat.
    calibration : optional
        Used by the interface, which has already applied the three options above.

    Returns
    -------
    dict of ndarray
        ``ndi``; ``odi``, which is (2/π) · arctan(1/κ); ``fwf``; ``v1`` (..., 3); ``rms``; and for
        fixed tissue on three shells or more, ``immobile``.

    Examples
    --------
    >>> from hydiprep.simulate.schemes import hydi
    >>> gradients = hydi()
    >>> sticks = np.exp(-gradients.bvals * 0.0017 * gradients.bvecs[:, 0] ** 2)
    >>> maps = fit_noddi(800 * sticks + 200 * np.exp(-gradients.bvals * 0.003), gradients)
    >>> [round(float(maps[key]), 1) for key in ("ndi", "odi", "fwf")]
    [1.0, 0.0, 0.2]
    """
    gradients = as_gradients(gradients)
    MODEL.require(gradients)
    treat = floor_treatment(noise_floor, gradients, denoised, channels)
    if calibration is None:
        calibration = calibrate(
            signal, gradients, noise, noise_floor, channels, noddi_dpar, noddi_diso, tissue_state
        )
        for warning in calibration.warnings:
            warnings.warn(str(warning), stacklevel=2)
    floor = floor_channels(noise_floor, channels)
    has_immobile = calibration.has_immobile
    solve = NoddiSolver(gradients, calibration.dpar, calibration.diso, has_immobile, floor)

    def fit(attenuation: np.ndarray, _: np.ndarray, sigma: np.ndarray) -> Maps:
        if noise_floor == "threshold":
            attenuation = treat(attenuation, sigma)
        parameters, axes, costs = solve(attenuation, sigma)
        tissue = parameters[:, TISSUE]
        water = parameters[:, WATER]
        immobile = parameters[:, IMMOBILE] if has_immobile else 0.0
        total = tissue + water + immobile
        has_tissue = tissue > 0
        maps = {
            "ndi": parameters[:, NDI] * has_tissue,
            "odi": parameters[:, ROOT_ODI] ** 2 * has_tissue,
            "fwf": water / total,
            "v1": axes * has_tissue[:, None],
            "rms": np.sqrt(costs / len(gradients)),
        }
        if has_immobile:
            maps["immobile"] = immobile / total
        return maps

    return fit_voxels(fit, signal, gradients, noise)


def _unmet_requirement(
    gradients: Gradients, noddi_dpar: float | None = None, noddi_diso: float | None = None, **_: Any
) -> str | None:
    # These raise for an impossible option, which is better known before any work is done.
    as_diffusivity(noddi_dpar, "dpar")
    as_diffusivity(noddi_diso, "diso")
    if len(gradients.clusters) < 2:
        return "it needs 2 shells, and there is only 1"
    if gradients.b_max < _LEAST_B_RATIO * gradients.clusters[0].b:
        return f"it needs shells whose b differ by a factor of {_LEAST_B_RATIO}"
    if gradients.b_max < LEAST_B:
        return f"it needs a b of {LEAST_B:.0f}, and the highest is {gradients.b_max:.0f}"
    reason = too_few_directions(gradients, _LEAST_DIRECTIONS)
    return reason or tensor.MODEL.unmet_requirement(gradients)


def _review(maps: Maps, gradients: Gradients, calibration: Calibration) -> list[str]:
    findings = list(calibration.warnings)
    is_tissue = (maps["fwf"] < 0.5) & (maps["ndi"] > 0)
    if is_tissue.any():
        saturated = np.mean(maps["ndi"][is_tissue] > _SATURATED_NDI)
        if saturated > _MOST_SATURATED:
            findings.append(finding("noddi-saturated", share=saturated))
    return findings


def _details(
    gradients: Gradients, calibration: Calibration, noise_floor: str = "rician", **_: Any
) -> dict[str, Any]:
    return {
        "BMax": round(gradients.b_max),
        "ParallelDiffusivity": calibration.dpar,
        "IsotropicDiffusivity": calibration.diso,
        "Tissue": "fixed" if calibration.is_fixed else "living",
        "Immobile": "with" if calibration.has_immobile else "without",
        "NoiseFloor": noise_floor,
    }


MODEL = Model(
    name="noddi",
    title="Neurite orientation dispersion and density",
    fit=fit_noddi,
    outputs=(
        Output("ndi", RATIO, "Neurite density: the sticks' share of the tissue", outside="fwf"),
        Output("odi", RATIO, "Orientation dispersion, (2/π) arctan(1/κ)", outside="fwf"),
        Output("fwf", RATIO, "Free water's share of the signal"),
        Output("immobile", RATIO, "Immobile water's share; in fixed tissue only", optional=True),
        Output("v1", RATIO, "Mean direction of the neurites", "unit3vector"),
        Output("rms", RATIO, "Root-mean-square residual of S/S0"),
    ),
    unmet_requirement=_unmet_requirement,
    calibrate=calibrate,
    details=_details,
    review=_review,
    zero_means_unfitted=True,
    method="NODDI [@zhang2012] was fitted by least squares for {Tissue} tissue, {Immobile} an"
    " immobile part, with diffusivities of {ParallelDiffusivity:g} mm²/s along neurites and"
    ' {IsotropicDiffusivity:g} mm²/s in free water, and the noise floor treated as "{NoiseFloor}".'
    " Regional means were also weighted by the tissue fraction [@parker2021].",
)
