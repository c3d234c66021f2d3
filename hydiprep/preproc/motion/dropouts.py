"""Slices that lost signal to motion during the diffusion encoding."""

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.interpolation import FOR_PREDICTION, SignalInterpolator
from hydiprep.numerics import shapes
from hydiprep.numerics.blocks import parallel_map
from hydiprep.numerics.sampling import inside, sample_linear
from hydiprep.preproc.bands import bands
from hydiprep.preproc.geometry import Geometry, Probe

_LEAST_LOSS = 0.1  # of the predicted signal; a smaller loss stays, however far it stands out
_DEVIATIONS = 5.0  # robust SDs; with fewer, noise would have sound slices replaced
_SLICE_POINTS = 600  # enough to average a slice's noise away


def repair_dropouts(
    series: np.ndarray,
    gradients: Gradients,
    geometry: Geometry,
    mask: np.ndarray,
    slice_axis: int = 2,
) -> np.ndarray:
    """Replace, in place, the slices that lost signal by their prediction from the other volumes.

    A slice has dropped out if it is at least 10% darker than predicted, and five robust SDs darker
    than is usual for its shell. The b0s are judged only if there are three or more.

    Parameters
    ----------
    series : ndarray of float, shape (x, y, z, volumes)
        Before resampling. It is changed in the mask and in a small margin around it.
    gradients : Gradients
    geometry : Geometry
        Where the head lies in each volume.
    mask : ndarray of bool, shape (x, y, z)
        The brain.
    slice_axis : int
        The axis across the slices.

    Returns
    -------
    ndarray of bool, shape (volumes, slices)
        True for the slices that were replaced.
    """
    predictor = SignalInterpolator(gradients, FOR_PREDICTION).leave_one_out().astype(np.float32)
    dropped = np.zeros((len(gradients), series.shape[slice_axis]), bool)
    region = shapes.surroundings(mask, geometry.grid.zooms, 0.03)
    # A dropout upsets the targets of other volumes, so the worst are mended before the rest.
    for _ in range(5):
        losses = _losses(series, geometry, mask, slice_axis, predictor)
        excess = _outliers(losses, gradients) * ~dropped
        new = excess > excess.max(axis=0) / 2
        if not new.any():
            break
        dropped |= new
        for volume, index in np.argwhere(dropped):
            voxels = np.array(np.nonzero(region.take([index], slice_axis)))
            voxels[slice_axis] = index
            series[..., volume][tuple(voxels)] = _predict(
                series, geometry, volume, voxels, predictor[volume]
            )
    return dropped


def _predict(
    series: np.ndarray, geometry: Geometry, volume: int, voxels: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    probe = Probe(geometry.invert(volume, voxels), geometry.field)
    return weights @ _follow(series, geometry, probe) / probe.stretch(geometry, volume)


def _follow(series: np.ndarray, geometry: Geometry, probe: Probe) -> np.ndarray:
    """Return volumes × points: the signal of these points of the head in every volume."""

    def sample(k: int) -> np.ndarray:
        return sample_linear(series[..., k], probe.locate(geometry, k)) * probe.stretch(geometry, k)

    return np.array(parallel_map(sample, range(series.shape[3])))


def _losses(
    series: np.ndarray, geometry: Geometry, mask: np.ndarray, slice_axis: int, predictor: np.ndarray
) -> np.ndarray:
    """Return volumes × slices: the share of the predicted signal that is missing, or NaN."""
    n_slices = mask.shape[slice_axis]
    largest = np.moveaxis(mask, slice_axis, 0).sum(axis=(1, 2)).max()
    strides = np.full(3, max(1, int(np.sqrt(largest / _SLICE_POINTS))))
    strides[slice_axis] = 1
    thin = tuple(slice(None, None, stride) for stride in strides)
    # Inside the brain's edge, a small misalignment changes little.
    core = shapes.shrink(mask, geometry.grid.zooms.max(), geometry.grid.zooms)[thin]
    probe = Probe(np.argwhere(core).T * strides[:, None], geometry.field)
    targets = predictor @ _follow(series, geometry, probe)

    def compare(volume: int) -> np.ndarray:
        voxels = probe.locate(geometry, volume)
        seen = inside(voxels, mask.shape)
        voxels[slice_axis] = np.rint(voxels[slice_axis])  # so that slices are not mixed
        found = sample_linear(series[..., volume], voxels) * probe.stretch(geometry, volume)
        slices = voxels[slice_axis, seen].astype(int).clip(0, n_slices - 1)
        count, have, want = (
            np.bincount(slices, values, n_slices)
            for values in (None, found[seen], targets[volume, seen])
        )
        judged = (count >= max(count.max() / 6, 20)) & (want > 0)
        return np.where(judged, 1 - have / np.where(judged, want, 1), np.nan)

    return np.array(parallel_map(compare, range(len(predictor))))


def _outliers(losses: np.ndarray, gradients: Gradients) -> np.ndarray:
    """Return each outlier's unexplained loss, and zero for the other slices."""
    outliers = np.zeros(losses.shape)
    for band in bands(gradients):
        own = np.ma.masked_invalid(losses[band])
        if len(band) < 3 or not own.count():
            continue
        # What a whole volume or a whole band shares is an error of the prediction.
        own -= np.ma.median(own, axis=1)[:, None]
        own -= np.ma.median(own, axis=0)
        spread = 1.48 * np.ma.maximum(np.ma.median(np.abs(own), axis=0), np.ma.median(np.abs(own)))
        outliers[band] = (own * (own > np.ma.maximum(_DEVIATIONS * spread, _LEAST_LOSS))).filled(0)
    return outliers
