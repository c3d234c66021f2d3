"""Neurite orientation dispersion and density imaging."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.gradients import AnyGradients, as_gradients
from hydiprep.errors import UsageError
from hydiprep.findings import finding
from hydiprep.models.floor import floor_treatment
from hydiprep.models.microstructure import noddi_solver as unknown
from hydiprep.models.microstructure import tensor
from hydiprep.models.microstructure.bulk_diffusivity import measure_pace
from hydiprep.models.microstructure.noddi_solver import NoddiSolver
from hydiprep.models.spec import RATIO, Maps, Model, Output, Undetermined, too_few_directions
from hydiprep.models.voxels import Noise, fit_voxels, representative_voxels
from hydiprep.numerics import chi

# mm²/s. In the body (Zhang et al. 2012), and water at 20 °C.
_DPAR_IN_VIVO, _DISO_IN_VIVO, _DISO_FIXED = 1.7e-3, 3.0e-3, 2.0e-3
# Two living brains fit best at 0.0014 and 0.0017, and a fixed cord at 0.0011.
_LEAST_DPAR_IN_VIVO = 1.3e-3
_DPARS = np.geomspace(0.15e-3, 2.4e-3, 13)  # those that are tried for fixed tissue
_CALIBRATING_VOXELS = 200
_MOST_SATURATED = 0.1  # in a living brain, only the densest tracts and the mask's edge reach 1
_LEAST_B = 1400.0  # s/mm² in vivo; below it the hindered water has hardly decayed
_LEAST_B_RATIO = 1.3  # of the highest b to the lowest; two closer shells act as one


class Calibration(NamedTuple):
    """What NODDI takes as given."""

    dpar: float
    diso: float
    is_fixed: bool
    has_immobile: bool
    warnings: tuple[str, ...]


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
        Used by the interface, which has already settled the three options above.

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
        calibration = _calibrate(
            signal, gradients, noise, noise_floor, channels, noddi_dpar, noddi_diso, tissue_state
        )
        for warning in calibration.warnings:
            warnings.warn(str(warning), stacklevel=2)
    dpar, diso, _, has_immobile, _ = calibration
    solve = NoddiSolver(gradients, dpar, diso, has_immobile, _floor_of(noise_floor, channels))

    def fit(attenuation: np.ndarray, _: np.ndarray, sigma: np.ndarray) -> Maps:
        if noise_floor == "threshold":
            attenuation = treat(attenuation, sigma)
        found, axes, costs = solve(attenuation, sigma)
        tissue, water = found[:, unknown.TISSUE], found[:, unknown.WATER]
        total = tissue + water + found[:, unknown.IMMOBILE :].sum(axis=1)
        maps = {
            "ndi": found[:, unknown.NDI] * (tissue > 0),
            "odi": found[:, unknown.ROOT] ** 2 * (tissue > 0),
            "fwf": water / total,
            "v1": axes * (tissue > 0)[:, None],
            "rms": np.sqrt(costs / len(gradients)),
        }
        if has_immobile:
            maps["immobile"] = found[:, unknown.IMMOBILE] / total
        return maps

    return fit_voxels(fit, signal, gradients, noise)


def _floor_of(noise_floor: str, channels: float) -> float:
    return channels if noise_floor == "rician" else chi.GAUSSIAN


def _calibrate(
    signal: np.ndarray,
    gradients: Gradients,
    noise: Noise = None,
    noise_floor: str = "rician",
    channels: float = 1.0,
    noddi_dpar: float | None = None,
    noddi_diso: float | None = None,
    tissue_state: str = "auto",
) -> Calibration:
    if tissue_state not in ("auto", "living", "fixed"):
        raise UsageError(f"the tissue's state is auto, living or fixed, not {tissue_state!r}")
    dpar, diso = _diffusivity(noddi_dpar, "dpar"), _diffusivity(noddi_diso, "diso")
    in_doubt = not measure_pace(signal, gradients).is_surely_living
    three_shells, said = len(gradients.clusters) > 2, []
    is_fixed, best = tissue_state == "fixed", _DPAR_IN_VIVO
    if (is_fixed and not dpar) or (in_doubt and not is_fixed):
        floor = _floor_of(noise_floor, channels)
        best = _best_dpar(signal, gradients, noise, diso or _DISO_FIXED, three_shells, floor)
    if in_doubt and best < _LEAST_DPAR_IN_VIVO and not is_fixed:
        is_fixed = tissue_state == "auto"
        taken = "so it was taken as fixed" if is_fixed else "yet --tissue-state calls it living"
        said.append(finding("noddi-slow-fibres", dpar=best, decision=taken))
    if is_fixed and not dpar:
        said.append(finding("noddi-diffusivity-fitted", dpar=best))
    if is_fixed and not three_shells:
        said.append(finding("noddi-immobile-water"))
    dpar = dpar or (best if is_fixed else _DPAR_IN_VIVO)
    if (least := _LEAST_B * _DPAR_IN_VIVO / dpar) > gradients.b_max:
        raise Undetermined(
            f"with d∥ = {dpar:.2g} mm²/s it needs a b of {least:.0f}, and the highest is"
            f" {gradients.b_max:.0f}"
        )
    diso = diso or (_DISO_FIXED if is_fixed else _DISO_IN_VIVO)
    return Calibration(dpar, diso, is_fixed, is_fixed and three_shells, tuple(said))


def _diffusivity(value: float | None, name: str) -> float | None:
    """Take mm²/s or µm²/ms, whose ranges in water do not overlap."""
    if value is None or 5e-5 <= value <= 5e-3:
        return value
    if 0.05 <= value <= 5:
        return value / 1000
    raise UsageError(f"--noddi-{name} {value:g} is no diffusivity of water. Give it in mm²/s.")


def _best_dpar(
    signal: np.ndarray,
    gradients: Gradients,
    noise: Noise,
    diso: float,
    immobile: bool,
    channels: float,
) -> float:
    """Return the d∥ that best fits the most anisotropic voxels, where it is best determined."""
    voxels, sigma = representative_voxels(signal, gradients, noise, 20_000)
    look = tensor.quick_tensor(voxels, gradients, gradients.b_max)
    solid = np.flatnonzero(look["s0"] > 0.4 * np.median(look["s0"]))  # noise looks anisotropic
    count = min(_CALIBRATING_VOXELS, 1 + len(solid) // 5)
    best = solid[np.argsort(-look["fa"][solid], kind="stable")[:count]]
    s0 = look["s0"][best]
    solvers = (NoddiSolver(gradients, dpar, diso, immobile, channels) for dpar in _DPARS)
    costs = np.array(
        [solve(voxels[best] / s0[:, None], sigma[best] / s0).costs for solve in solvers]
    )
    misfit = np.mean(costs / costs.mean(axis=0), axis=1)
    middle = int(np.clip(misfit.argmin(), 1, len(_DPARS) - 2))
    around = slice(middle - 1, middle + 2)
    fine = np.log(np.geomspace(_DPARS[middle - 1], _DPARS[middle + 1], 50))
    parabola = np.polynomial.Polynomial.fit(np.log(_DPARS[around]), misfit[around], 2)
    return float(f"{np.exp(fine[parabola(fine).argmin()]):.2g}")


def _unmet_requirement(
    gradients: Gradients, noddi_dpar: float | None = None, noddi_diso: float | None = None, **_: Any
) -> str | None:
    _diffusivity(noddi_dpar, "dpar"), _diffusivity(noddi_diso, "diso")
    if len(gradients.clusters) < 2:
        return "it needs 2 shells, and there is only 1"
    if gradients.b_max < _LEAST_B_RATIO * gradients.clusters[0].b:
        return f"it needs shells whose b differ by a factor of {_LEAST_B_RATIO}"
    if gradients.b_max < _LEAST_B:
        return f"it needs a b of {_LEAST_B:.0f}, and the highest is {gradients.b_max:.0f}"
    return too_few_directions(gradients, 15) or tensor.MODEL.unmet_requirement(gradients)


def _review(maps: Maps, gradients: Gradients, calibration: Calibration) -> list[str]:
    tissue = (maps["fwf"] < 0.5) & (maps["ndi"] > 0)
    said = list(calibration.warnings)
    if tissue.any() and (share := np.mean(maps["ndi"][tissue] > 0.95)) > _MOST_SATURATED:
        said.append(finding("noddi-saturated", share=share))
    return said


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
    calibrate=_calibrate,
    details=_details,
    review=_review,
    zero_means_unfitted=True,
    method="NODDI [@zhang2012] was fitted by least squares for {Tissue} tissue, {Immobile} an"
    " immobile part, with diffusivities of {ParallelDiffusivity:g} mm²/s along neurites and"
    ' {IsotropicDiffusivity:g} mm²/s in free water, and the noise floor treated as "{NoiseFloor}".'
    " Regional means were also weighted by the tissue fraction [@parker2021].",
)
