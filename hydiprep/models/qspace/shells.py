"""Means of each shell, and the diffusivity over each run of three."""

from typing import Any

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.gradients import AnyGradients, as_gradients
from hydiprep.models.spec import DIFFUSIVITY, RATIO, SIGNAL, Maps, Model, Output, too_few_shells
from hydiprep.models.voxels import fit_voxels

_LEAST_MEAN = 1e-4  # of S0; smaller means are raised to this before their logarithm is taken
_ADC = "Diffusivity; a volume per three shells"


def fit_shells(signal: np.ndarray, gradients: AnyGradients) -> Maps:
    """Return arithmetic and geometric shell means, b0 first (Wu and Alexander 2007, Fig. 3).

    ``adc`` is the slope of −ln(mean) against b over each three neighbouring shells, counting b0
    as one. A single shell has none.

    Parameters
    ----------
    signal : ndarray, shape (..., volumes)
    gradients : Gradients or dipy.core.gradients.GradientTable

    Returns
    -------
    dict of ndarray
        With ``_arithmetic`` and with ``_geometric``: ``mean`` (..., shells + 1), in the signal's
        units; ``adc`` (..., shells − 1), in mm²/s; and ``outer``, the last mean over S0.

    Examples
    --------
    >>> from hydiprep.simulate.schemes import hydi
    >>> gradients = hydi()
    >>> signal = 1000 * np.exp(-gradients.bvals * 0.0007)
    >>> round(float(fit_shells(signal, gradients)["adc_geometric"][0]), 6)
    0.0007
    """
    gradients = as_gradients(gradients)
    MODEL.require(gradients)
    slopes = _slope_matrix(shell_bvals(gradients))

    def fit(attenuation: np.ndarray, s0: np.ndarray, _: np.ndarray) -> Maps:
        maps = {}
        for desc, means in (
            ("arithmetic", arithmetic_means(attenuation, gradients)),
            ("geometric", geometric_means(attenuation, gradients)),
        ):
            maps[f"mean_{desc}"] = means * s0[:, None]
            maps[f"outer_{desc}"] = means[:, -1]
            if slopes.size:
                maps[f"adc_{desc}"] = np.log(np.maximum(means, _LEAST_MEAN)) @ slopes
        return maps

    return fit_voxels(fit, signal, gradients)


def _slope_matrix(bvals: np.ndarray) -> np.ndarray:
    """Return shells × runs: the least-squares slope of −ln S over each run of three shells."""
    slopes = np.zeros((len(bvals), len(bvals) - 2), np.float32)
    for run in range(slopes.shape[1]):
        shells = slice(run, run + 3)
        centred = bvals[shells] - bvals[shells].mean()
        slopes[shells, run] = -centred / (centred @ centred)
    return slopes


def shell_bvals(gradients: Gradients) -> np.ndarray:
    """Return zero, and then the b of each shell."""
    return np.array([0.0, *(shell.b for shell in gradients.clusters)])


def shell_membership(gradients: Gradients) -> np.ndarray:
    """Return volumes × shells, b0 first, with a one where a volume belongs."""
    members = np.zeros((len(gradients), 1 + len(gradients.clusters)), np.float32)
    members[gradients.is_b0, 0] = 1
    for column, shell in enumerate(gradients.clusters, start=1):
        members[shell.volumes, column] = 1
    return members


def arithmetic_means(signal: np.ndarray, gradients: Gradients) -> np.ndarray:
    """Return voxels × shells, b0 first."""
    members = shell_membership(gradients)
    return signal @ (members / members.sum(axis=0))


def geometric_means(signal: np.ndarray, gradients: Gradients) -> np.ndarray:
    """Return voxels × shells, b0 first.

    Only positive samples are averaged, because interpolation leaves a few that have no logarithm.
    """
    members = shell_membership(gradients)
    positive = signal > 0
    counts = positive.astype(np.float32) @ members
    logs = np.log(np.where(positive, signal, 1)) @ members
    return np.where(counts > 0, np.exp(logs / np.maximum(counts, 1)), 0)


def _details(gradients: Gradients) -> dict[str, Any]:
    return {"Shells": [round(b) for b in shell_bvals(gradients)], "BMax": round(gradients.b_max)}


MODEL = Model(
    name="shells",
    title="Shell means",
    fit=fit_shells,
    outputs=tuple(
        output
        for desc in ("arithmetic", "geometric")
        for output in (
            Output("mean", SIGNAL, "Mean signal; a volume per shell, b0 first", "series", desc),
            Output("adc", DIFFUSIVITY, _ADC, "series", desc, optional=True),
            Output("outer", RATIO, "Mean of the outermost shell over S0", desc=desc),
        )
    ),
    unmet_requirement=lambda gradients: too_few_shells(gradients, 1),
    details=_details,
    zero_means_unfitted=True,
    method="Arithmetic and geometric means were taken over each shell [@wu2007].",
)
