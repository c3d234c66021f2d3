"""What the corrections ask of an array that a program gives them."""

import numpy as np

from hydiprep.errors import UsageError


def require_series(series: np.ndarray, mask: np.ndarray | None) -> None:
    if series.ndim != 4:
        raise UsageError(f"the series is {series.shape}, but must be x × y × z × volumes.")
    if mask is not None and mask.shape != series.shape[:3]:
        raise UsageError(f"the mask is {mask.shape}, but the volumes are {series.shape[:3]}.")
    for index, volume in enumerate(np.moveaxis(series, 3, 0)):
        if not np.isfinite(volume).all():
            raise UsageError(
                f"volume {index} (counting from 0) holds NaN or infinity, which would spread."
                " Replace those values first."
            )
