"""A series that a program gives as an array: what the corrections ask of it, and their loop."""

import numpy as np

from hydiprep.errors import UsageError
from hydiprep.io.series import VolumeFilter
from hydiprep.numerics.blocks import parallel_map


def require_series(series: np.ndarray, mask: np.ndarray | None) -> None:
    if series.ndim != 4:
        raise UsageError(f"the series is {series.shape}, but must be x × y × z × volumes.")
    if mask is not None and mask.shape != series.shape[:3]:
        raise UsageError(f"the mask is {mask.shape}, but the volumes are {series.shape[:3]}.")
    for index, volume in enumerate(np.moveaxis(series, 3, 0)):
        _require_finite(volume, index)


def refusing_gaps(correct: VolumeFilter) -> VolumeFilter:
    """Add `require_series`' check of the values, for a series that is never held whole."""

    def checked(volume: np.ndarray, index: int) -> np.ndarray:
        _require_finite(volume, index)
        return correct(volume, index)

    return checked


def _require_finite(volume: np.ndarray, index: int) -> None:
    if not np.isfinite(volume).all():
        raise UsageError(
            f"volume {index} (counting from 0) holds NaN or infinity, which would spread."
            " Replace those values first."
        )


def correct_volumes(correct: VolumeFilter, series: np.ndarray, result: np.ndarray) -> np.ndarray:
    """Fill ``result`` with ``correct(volume, index)`` of each volume, and return it."""
    parallel_map(
        lambda k: np.copyto(result[..., k], correct(series[..., k], k)), range(series.shape[3])
    )
    return result
