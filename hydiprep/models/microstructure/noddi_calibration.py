"""Choosing the diffusivities that NODDI holds fixed, and whether the tissue is living or fixed."""

from typing import NamedTuple

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.errors import UsageError
from hydiprep.findings import finding
from hydiprep.models.microstructure.bulk_diffusivity import measure_bulk_diffusivity
from hydiprep.models.microstructure.noddi_solver import NoddiSolver
from hydiprep.models.microstructure.tensor import quick_tensor
from hydiprep.models.spec import Undetermined
from hydiprep.models.voxels import Noise, representative_voxels
from hydiprep.numerics import chi

LEAST_B = 1400.0  # s/mm² in vivo; at a lower b, the hindered water has hardly decayed

# mm²/s. The first two are from Zhang et al. 2012, and the last is water at 20 °C.
_DPAR_IN_VIVO = 1.7e-3
_DISO_IN_VIVO = 3.0e-3
_DISO_FIXED = 2.0e-3
# Two living brains fit best at 0.0014 and 0.0017, and a fixed cord at 0.0011.
_LEAST_DPAR_IN_VIVO = 1.3e-3
_TRIED_DPARS = np.geomspace(0.15e-3, 2.4e-3, 13)

_SAMPLED_VOXELS = 20_000
_CALIBRATING_VOXELS = 200  # the most anisotropic of those, and at most a fifth of them
_LEAST_S0 = 0.4  # of the median S0; in dimmer voxels, noise looks like anisotropy


class Calibration(NamedTuple):
    """What the fit takes as given.

    Attributes
    ----------
    dpar, diso : float
        The diffusivities along neurites and of free water, in mm²/s.
    is_fixed : bool
        Whether the tissue is fixed, rather than living.
    has_immobile : bool
        Whether a compartment of immobile water is fitted.
    warnings : tuple of str
        What the user should know about these choices.
    """

    dpar: float
    diso: float
    is_fixed: bool
    has_immobile: bool
    warnings: tuple[str, ...]


def calibrate(
    signal: np.ndarray,
    gradients: Gradients,
    noise: Noise = None,
    noise_floor: str = "rician",
    channels: float = 1.0,
    noddi_dpar: float | None = None,
    noddi_diso: float | None = None,
    tissue_state: str = "auto",
) -> Calibration:
    """Choose whatever the options leave open. The parameters are those of `fit_noddi`."""
    if tissue_state not in ("auto", "living", "fixed"):
        raise UsageError(f"the tissue's state is auto, living or fixed, not {tissue_state!r}")
    dpar = as_diffusivity(noddi_dpar, "dpar")
    diso = as_diffusivity(noddi_diso, "diso")
    has_three_shells = len(gradients.clusters) > 2
    is_fixed = tissue_state == "fixed"
    is_surely_living = measure_bulk_diffusivity(signal, gradients).is_surely_living
    is_in_doubt = not is_fixed and not is_surely_living

    best_dpar = _DPAR_IN_VIVO
    if is_in_doubt or (is_fixed and not dpar):
        floor = floor_channels(noise_floor, channels)
        best_dpar = _best_dpar(
            signal, gradients, noise, diso or _DISO_FIXED, has_three_shells, floor
        )

    warnings = []
    if is_in_doubt and best_dpar < _LEAST_DPAR_IN_VIVO:
        is_fixed = tissue_state == "auto"
        decision = "so it was taken as fixed" if is_fixed else "yet --tissue-state calls it living"
        warnings.append(finding("noddi-slow-fibres", dpar=best_dpar, decision=decision))
    if is_fixed and not dpar:
        dpar = best_dpar
        warnings.append(finding("noddi-diffusivity-fitted", dpar=dpar))
    if is_fixed and not has_three_shells:
        warnings.append(finding("noddi-immobile-water"))

    dpar = dpar or _DPAR_IN_VIVO
    _require_enough_decay(gradients, dpar)
    if not diso:
        diso = _DISO_FIXED if is_fixed else _DISO_IN_VIVO
    return Calibration(dpar, diso, is_fixed, is_fixed and has_three_shells, tuple(warnings))


def floor_channels(noise_floor: str, channels: float) -> float:
    """Return the channels of the noise floor that the fit models. Gaussian noise has no floor."""
    return channels if noise_floor == "rician" else chi.GAUSSIAN


def as_diffusivity(value: float | None, name: str) -> float | None:
    """Return an option in mm²/s. It may be given in µm²/ms, as the two ranges do not overlap."""
    if value is None or 5e-5 <= value <= 5e-3:
        return value
    if 0.05 <= value <= 5:
        return value / 1000
    raise UsageError(f"--noddi-{name} {value:g} is no diffusivity of water. Give it in mm²/s.")


def _require_enough_decay(gradients: Gradients, dpar: float) -> None:
    least_b = LEAST_B * _DPAR_IN_VIVO / dpar
    if least_b > gradients.b_max:
        raise Undetermined(
            f"with d∥ = {dpar:.2g} mm²/s it needs a b of {least_b:.0f}, and the highest is"
            f" {gradients.b_max:.0f}"
        )


def _best_dpar(
    signal: np.ndarray,
    gradients: Gradients,
    noise: Noise,
    diso: float,
    has_immobile: bool,
    channels: float,
) -> float:
    """Return the d∥ that best fits the most anisotropic voxels, where it is best determined."""
    voxels, sigma = representative_voxels(signal, gradients, noise, _SAMPLED_VOXELS)
    tensor = quick_tensor(voxels, gradients, gradients.b_max)
    bright = np.flatnonzero(tensor["s0"] > _LEAST_S0 * np.median(tensor["s0"]))
    count = min(_CALIBRATING_VOXELS, 1 + len(bright) // 5)
    chosen = bright[np.argsort(-tensor["fa"][bright], kind="stable")[:count]]
    s0 = tensor["s0"][chosen]
    attenuation = voxels[chosen] / s0[:, None]

    costs = []
    for dpar in _TRIED_DPARS:
        solve = NoddiSolver(gradients, dpar, diso, has_immobile, channels)
        costs.append(solve(attenuation, sigma[chosen] / s0).costs)
    relative_costs = np.array(costs) / np.mean(costs, axis=0)  # Each voxel counts equally.
    best = _interpolated_minimum(np.mean(relative_costs, axis=1))
    return float(f"{best:.2g}")


def _interpolated_minimum(misfit: np.ndarray) -> float:
    """Return the d∥ at the minimum of a parabola in ln d∥, through the three best neighbours."""
    middle = int(np.clip(misfit.argmin(), 1, len(_TRIED_DPARS) - 2))
    around = slice(middle - 1, middle + 2)
    parabola = np.polynomial.Polynomial.fit(np.log(_TRIED_DPARS[around]), misfit[around], 2)
    fine_grid = np.log(np.geomspace(_TRIED_DPARS[middle - 1], _TRIED_DPARS[middle + 1], 50))
    return np.exp(fine_grid[parabola(fine_grid).argmin()])
