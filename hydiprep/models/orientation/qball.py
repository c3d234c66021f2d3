"""Q-ball imaging of the outermost shell."""

from typing import Any

import numpy as np
from scipy.special import eval_legendre

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.gradients import AnyGradients, as_gradients
from hydiprep.models.orientation.odf import ODF_PEAK_THRESHOLD, odf_maps, unit_mass
from hydiprep.models.spec import Maps, Model, odf_outputs, too_few_shells
from hydiprep.models.voxels import fit_voxels
from hydiprep.numerics import harmonics
from hydiprep.numerics.peaks import PeakFinder

_REGULARISATION = 0.006
_LEAST_DIRECTIONS = 15


def fit_qball(signal: np.ndarray, gradients: AnyGradients) -> Maps:
    """Take the Funk-Radon transform of the outermost shell (Tuch 2004).

    The analytic form of Descoteaux et al. 2007: a Laplace-Beltrami regularised fit of harmonics,
    each then scaled by 2π P_l(0).

    Parameters
    ----------
    signal : ndarray, shape (..., volumes)
    gradients : Gradients or dipy.core.gradients.GradientTable
        Directions in the results are in the axes of its vectors.

    Returns
    -------
    dict of ndarray
        ``odf`` (..., up to 45), as harmonics in MRtrix3's basis; its ``gfa``; and its ``peaks``
        (..., 9), up to three vectors.

    Examples
    --------
    >>> from hydiprep.simulate.schemes import hydi
    >>> gradients = hydi()
    >>> along_x = gradients.bvecs[:, 0] ** 2
    >>> signal = 1000 * np.exp(-gradients.bvals * (0.0001 + 0.0008 * along_x))
    >>> int(np.abs(fit_qball(signal, gradients)["peaks"][:3]).argmax())
    0
    """
    gradients = as_gradients(gradients)
    MODEL.require(gradients)
    volumes, order = gradients.shells[-1].volumes, _order(gradients)
    degree = harmonics.degrees(order)
    basis = harmonics.basis(gradients.bvecs[volumes], order)
    roughness = _REGULARISATION * np.diag((degree * (degree + 1.0)) ** 2)
    transform = np.zeros((len(gradients), len(degree)), np.float32)
    transform[volumes] = np.linalg.solve(basis.T @ basis + roughness, basis.T).T
    transform *= 2 * np.pi * eval_legendre(degree, 0)
    find_peaks = PeakFinder(order, ODF_PEAK_THRESHOLD)

    def fit(attenuation: np.ndarray, *_: np.ndarray) -> Maps:
        return odf_maps(unit_mass(attenuation @ transform), find_peaks)

    return fit_voxels(fit, signal, gradients)


def _outer_directions(gradients: Gradients) -> int:
    return gradients.n_directions(gradients.shells[-1].volumes)


def _order(gradients: Gradients) -> int:
    return min(8, harmonics.order_for(_outer_directions(gradients)))


def _unmet_requirement(gradients: Gradients) -> str | None:
    if gradients.shells and (count := _outer_directions(gradients)) < _LEAST_DIRECTIONS:
        return f"it needs {_LEAST_DIRECTIONS} directions on the outer shell, and there are {count}"
    return too_few_shells(gradients, 1)


def _details(gradients: Gradients) -> dict[str, Any]:
    return {
        "BMax": round(gradients.b_max),
        "Order": _order(gradients),
        "Regularisation": _REGULARISATION,
    }


MODEL = Model(
    name="qball",
    title="Q-ball",
    fit=fit_qball,
    outputs=odf_outputs("Funk-Radon ODF, of unit mass"),
    unmet_requirement=_unmet_requirement,
    details=_details,
    zero_means_unfitted=True,
    method="Q-ball ODFs [@tuch2004] were computed analytically [@descoteaux2007] from the shell at "
    "b = {BMax} s/mm² (order {Order}, regularisation {Regularisation}).",
)
