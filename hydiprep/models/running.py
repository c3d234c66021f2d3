"""Running any model's fit, and holding what it returns against what it declared."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.errors import InputError, UsageError
from hydiprep.models.spec import Maps, Model, Output
from hydiprep.models.voxels import fitted_voxels, zero_unfitted


def run_model(
    model: Model, signal: np.ndarray, gradients: Gradients, options: Mapping[str, Any]
) -> tuple[Maps, np.ndarray]:
    """Fit voxels × volumes. Return finite float32 maps, and which voxels were fitted."""
    model.require(gradients, **options)
    try:
        returned = model.fit(signal, gradients, **model.pick(options))
    except (UsageError, InputError, MemoryError):
        raise
    except Exception as error:
        raise UsageError(f"{model.name}'s fit raised {type(error).__name__}: {error}") from error
    if not isinstance(returned, Mapping):
        raise UsageError(f"{model.name}'s fit must return its maps in a dict, by name.")
    maps = {}
    for output in model.outputs:
        if output.needs_timing and not gradients.timing:
            continue
        if output.key in returned:
            maps[output.key] = _checked(model, output, returned[output.key], len(signal))
        elif not output.optional:
            raise UsageError(f"{model.name}'s fit returned no {output.key}.")
    if not maps:
        raise UsageError(f"{model.name}'s fit returned none of its outputs.")
    fitted = zero_unfitted(maps)
    if model.zero_means_unfitted:
        fitted &= fitted_voxels(maps)
    return maps, fitted


def _checked(model: Model, output: Output, values: Any, n_voxels: int) -> np.ndarray:
    if np.iscomplexobj(values):
        raise UsageError(f"{model.name}'s {output.key} is complex, and must be real.")
    with np.errstate(over="ignore"):  # what is too large becomes infinite, and so unfitted
        array = np.asanyarray(values, np.float32)
    if array.shape[:1] != (n_voxels,) or not output.has_shape(array.shape[1:]):
        raise UsageError(
            f"{model.name}'s {output.key} has the shape {array.shape}, which is not that of a"
            f" {output.kind} in each of {n_voxels} voxels."
        )
    return np.ma.filled(array, np.nan)
