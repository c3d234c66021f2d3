"""Which shells a protocol could do without (Daianu et al. 2015)."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.gradients import AnyGradients, as_gradients
from hydiprep.errors import UsageError
from hydiprep.models.floor import floor_treatment
from hydiprep.models.orientation import gqi
from hydiprep.models.orientation.decon import deconvolve
from hydiprep.models.spec import too_few_shells
from hydiprep.models.voxels import Noise
from hydiprep.models.water import FreeWater, estimate_free_water
from hydiprep.numerics.harmonics import axis_angle

COLUMNS = (
    "region",
    "shells",
    "n_volumes",
    "n_voxels",
    "qa_mean",
    "qa_snr",
    "angle_mean",
    "angle_median",
)
_MOST_VOXELS = 2000  # per region
_LEAST_DIRECTIONS = 6


def unmet_requirement(gradients: Gradients) -> str | None:
    return too_few_shells(gradients, 2) or gqi.MODEL.unmet_requirement(gradients)


def compare_shells(
    signal: np.ndarray,
    gradients: AnyGradients,
    regions: Mapping[str, np.ndarray],
    *,
    noise: Noise = None,
    noise_floor: str = "rician",
    denoised: bool = False,
    channels: float = 1.0,
    water: FreeWater | None = None,
) -> list[dict[str, Any]]:
    """Deconvolve each combination of shells, and return a row for it in each region.

    ``qa_snr`` is the mean of QA over its standard deviation in the region. The angles, in degrees,
    are between the first peak and that from all shells. With more than five shells, only runs of
    neighbouring ones are tried. A combination of under six directions has no figures.

    Parameters
    ----------
    signal : ndarray, shape (..., volumes)
    gradients : Gradients or dipy.core.gradients.GradientTable
    regions : mapping of ndarray of bool, shape (...)
        The voxels of each region, by its name.
    noise, noise_floor, denoised, channels : optional
        As in `fit_qspace`.
    water : FreeWater, optional
        By default it is estimated from the voxels given, which must then include some CSF.

    Returns
    -------
    list of dict
        With ``region``, ``shells``, ``n_volumes``, ``n_voxels``, ``qa_mean``, ``qa_snr``,
        ``angle_mean`` and ``angle_median``.
    """
    gradients = as_gradients(gradients)
    if reason := unmet_requirement(gradients):
        raise UsageError(f"shells cannot be compared: {reason}.")
    water = water or estimate_free_water(signal, gradients)
    used = np.zeros(signal.shape[:-1], bool)
    samples = {}
    for name, region in regions.items():
        members = np.flatnonzero(region)
        samples[name] = members[:: 1 + len(members) // _MOST_VOXELS]
        used.flat[samples[name]] = True
    rows_of = {name: np.searchsorted(np.flatnonzero(used), own) for name, own in samples.items()}
    voxels, sigma = signal[used], np.broadcast_to(0 if noise is None else noise, used.shape)[used]

    table: list[dict[str, Any]] = []
    reference = None
    for shells in reversed(_combinations(len(gradients.shells))):
        chosen = gradients.is_b0.copy()
        chosen[np.concatenate([gradients.shells[index].volumes for index in shells])] = True
        subset, maps = gradients.select(chosen), None
        if subset.n_directions() >= _LEAST_DIRECTIONS:
            treat = floor_treatment(noise_floor, subset, denoised, channels)
            maps = deconvolve(voxels[:, chosen], subset, sigma, treat, water)
            reference = maps["peaks"][:, :3] if reference is None else reference
        label = "+".join(f"{gradients.shells[index].b:.0f}" for index in shells)
        for name, rows in reversed(rows_of.items()):
            row = {"region": name, "shells": label, "n_volumes": len(subset), "n_voxels": len(rows)}
            if maps and reference is not None and len(rows) > 1:
                row |= _figures(maps["qa"][rows], maps["peaks"][rows, :3], reference[rows])
            table.append(row)
    return table[::-1]


def _combinations(count: int) -> list[tuple[int, ...]]:
    """List them from single shells up to all."""
    sizes = range(1, count + 1)
    if count <= 5:
        return [shells for size in sizes for shells in combinations(range(count), size)]
    return [
        tuple(range(first, first + size)) for size in sizes for first in range(count - size + 1)
    ]


def _figures(qa: np.ndarray, peaks: np.ndarray, reference: np.ndarray) -> dict[str, float]:
    angles = axis_angle(peaks.astype(float), reference.astype(float))[reference.any(axis=1)]
    return {
        "qa_mean": float(qa.mean()),
        "qa_snr": float(qa.mean() / (qa.std(ddof=1) or np.nan)),
        "angle_mean": float(angles.mean().round(3)) if len(angles) else np.nan,
        "angle_median": float(np.median(angles).round(3)) if len(angles) else np.nan,
    }
