"""Running a fit over voxels, in threaded blocks."""

from collections.abc import Callable
from threading import Lock

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.errors import UsageError
from hydiprep.models.spec import Maps
from hydiprep.numerics.blocks import for_each_block

Noise = float | np.ndarray | None
BlockFit = Callable[[np.ndarray, np.ndarray, np.ndarray], Maps]


def as_voxels(signal: np.ndarray, gradients: Gradients) -> np.ndarray:
    """Return a signal of any shape as voxels × volumes."""
    signal = np.asarray(signal)
    if signal.shape[-1:] != (len(gradients),):
        raise UsageError(f"the signal is {signal.shape}, but there are {len(gradients)} gradients")
    return signal.reshape(-1, len(gradients))


def fit_voxels(
    fit: BlockFit, signal: np.ndarray, gradients: Gradients, noise: Noise = None
) -> Maps:
    """Call ``fit(E, S0, σ/S0)`` on blocks of voxels, where E is the signal over S0.

    A voxel with no positive S0, or with a sample or a result that is not finite, is zero in
    every map.
    """
    voxels = as_voxels(signal, gradients)
    shape = np.shape(signal)[:-1]
    noise = np.asarray(0 if noise is None else noise, np.float32)
    sigma = np.broadcast_to(noise, shape).ravel()
    maps: Maps = {}
    allocating = Lock()

    def fit_block(block: slice) -> None:
        with np.errstate(all="ignore"):
            samples = voxels[block].astype(np.float32, order="C")
            s0 = samples[:, gradients.is_b0].mean(axis=1)
            samples /= s0[:, None]
            usable = (s0 > 0) & np.isfinite(samples.sum(axis=1))
            # Unusable voxels are fitted to harmless values, and their results are dropped.
            samples[~usable] = 1
            s0[~usable] = 1
            results = fit(samples, s0, sigma[block] / s0)
            for values in results.values():
                totals = values.sum(axis=1) if values.ndim > 1 else values
                usable &= np.isfinite(totals)
        for key, values in results.items():
            with allocating:
                if key not in maps:
                    maps[key] = np.empty((len(voxels), *values.shape[1:]), np.float32, order="F")
            maps[key][block] = values
            maps[key][block][~usable] = 0

    if not len(voxels):
        raise UsageError("there are no voxels to fit")
    for_each_block(fit_block, len(voxels), len(gradients))
    return {key: values.reshape(shape + values.shape[1:]) for key, values in maps.items()}


def fitted_voxels(maps: Maps) -> np.ndarray:
    """Return the voxels in which any scalar map, other than the residual, is not zero."""
    scalars = [values for key, values in maps.items() if values.ndim == 1 and key != "rms"]
    return np.any([values != 0 for values in scalars], axis=0)


def zero_unfitted(maps: Maps, n_axes: int = 1) -> np.ndarray:
    """Set a voxel to zero in every map if it is not finite in any map. Return the other voxels.

    The first ``n_axes`` axes of the maps run over voxels.
    """
    finite = []
    for values in maps.values():
        component_axes = tuple(range(n_axes, values.ndim))
        finite.append(np.isfinite(values).all(axis=component_axes))
    fitted = np.all(finite, axis=0)
    if not fitted.all():
        for key, values in maps.items():
            maps[key] = values.copy()  # a fit may return one array twice, or a read-only one
            maps[key][~fitted] = 0
    return fitted


def representative_indices(signal: np.ndarray, gradients: Gradients, most: int) -> np.ndarray:
    """Return up to ``most`` voxels with signal, chosen the same way in any storage order."""
    voxels = as_voxels(signal, gradients)
    s0 = voxels[:, gradients.is_b0].mean(axis=1)
    with np.errstate(invalid="ignore"):
        total = voxels.sum(axis=1, dtype=float)
    usable = np.flatnonzero((s0 > 0) & np.isfinite(total))
    if not len(usable):
        raise UsageError("no voxel has any signal")
    by_brightness = usable[np.argsort(total[usable], kind="stable")]
    return by_brightness[:: 1 + len(usable) // most]


def representative_voxels(
    signal: np.ndarray, gradients: Gradients, noise: Noise, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the signals of the voxels that `representative_indices` chooses, and the σ of each."""
    chosen = representative_indices(signal, gradients, most)
    sigma = np.broadcast_to(0 if noise is None else noise, np.shape(signal)[:-1]).ravel()
    voxels = as_voxels(signal, gradients)[chosen]
    return voxels.astype(np.float32), sigma[chosen].astype(np.float32)
