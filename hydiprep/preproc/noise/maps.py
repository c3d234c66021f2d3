"""The level of the noise in each voxel: from the scatter in tissue, or from the floor in fluid."""

import numpy as np
from scipy import ndimage

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.interpolation import FOR_NOISE, SignalInterpolator
from hydiprep.numerics import chi
from hydiprep.numerics.blocks import parallel_map
from hydiprep.numerics.fields import fit_field
from hydiprep.numerics.filters import smooth
from hydiprep.numerics.shapes import bounding_box
from hydiprep.preproc.noise import denoising
from hydiprep.preproc.noise.channels import measure_channels
from hydiprep.preproc.noise.correlation import INDEPENDENT
from hydiprep.preproc.noise.dark_voxels import Darkest, DarkVoxels, outer_volumes

# Enough for σ, and few enough for small patches. Equal numbers from each shell keep bright
# volumes among them, without which σ and the floor are hard to tell apart.
_MOST_VOLUMES = 60
_BLURS = (1.5, 2.5, 4.0, 7.0)  # voxels; narrower ones would follow anatomy, not the coils
_LEAST_IMPROVEMENT = 0.01  # the share of the misfit that a narrower blur must remove
# A bound on the work; and the fewest voxels of fluid that give a map, rather than one even floor.
_MOST_VOXELS, _LEAST_FLUID = 20_000, 100
_PLATEAU = 0.12  # the most that fluid's mean falls from the middle shells to the outer one
# The most of its b0 that fluid keeps in the weighted volumes, over what tissue keeps.
_FLUID_RATIO = 0.6
_UNEVEN = 1.15  # traces of tissue in the sulci can feign a smaller range


def scatter_map(
    series: np.ndarray,
    gradients: Gradients,
    mask: np.ndarray,
    channels: float,
    correlation: np.ndarray,
) -> tuple[np.ndarray, str]:
    """Return σ in each voxel from the scatter in the mask, and the name of the method."""
    volumes, box = _spread_volumes(gradients), bounding_box(mask)
    if not denoising.unmet_requirement(mask[box].shape, len(volumes)):
        chosen = np.nan_to_num(series[box][..., volumes], posinf=0, neginf=0)
        halves = denoising.residual_variances(chosen, mask[box], channels, correlation)
        if halves.any():
            margins = [(part.start, n - part.stop) for part, n in zip(box, mask.shape, strict=True)]
            return np.pad(np.sqrt(_pool(halves)), margins, mode="edge"), "MP-PCA"
    sigma = _sigma_in_residuals(sample_voxels(series, mask), gradients, channels)
    return np.full(mask.shape, sigma, np.float32), "residuals"


def floor_map(
    series: np.ndarray, gradients: Gradients, mask: np.ndarray, fluid: Darkest
) -> np.ndarray:
    """Return the noise floor of a denoised series in each voxel.

    It is measured in the ventricles and sulci, where the signal falls fast and then stops falling,
    and is carried between them by a quadratic.
    """
    even = np.ones(mask.shape, np.float32)
    if not fluid.is_pure:
        return fluid.floor * even
    b0, weighted, middle, outer = (
        masked_mean(series, mask, volumes)
        for volumes in (
            np.flatnonzero(gradients.is_b0),
            np.flatnonzero(~gradients.is_b0),
            fluid.middle,
            outer_volumes(gradients),
        )
    )
    kept = weighted / np.maximum(b0, 1e-30)
    where = np.zeros(mask.shape, bool)
    is_fast = kept < _FLUID_RATIO * np.nanmedian(kept)
    where[mask] = (np.abs(middle - outer) < _PLATEAU * outer) & is_fast
    if where.sum() < _LEAST_FLUID:
        return fluid.floor * even
    # The ventricles are few voxels, but they alone speak for the middle of the brain.
    crowding = smooth(where.astype(np.float32), np.ptp(np.argwhere(mask), axis=0) / 12)[where]
    floors = outer[where[mask]]
    field = np.exp(fit_field(np.log(floors), where, np.ones(3), 2, weights=1 / crowding))
    low, high = np.percentile(field[mask], [5, 95])
    return field if high > _UNEVEN * low else np.median(floors) * even


def from_noise_scan(noise: np.ndarray) -> tuple[np.ndarray, float]:
    """Return σ in each voxel, and the channels, from volumes that hold nothing but noise."""
    known = np.mean(noise != 0, axis=3) > 0.8
    if not known.any():
        return np.zeros(known.shape, np.float32), chi.RICIAN
    samples = DarkVoxels(np.argwhere(known).T, noise[known])
    channels = measure_channels(samples, None, INDEPENDENT).number
    powers = np.stack([np.mean(noise[..., half::2] ** 2, axis=3) for half in (0, 1)], axis=3)
    return known * np.sqrt(_pool(powers * known[..., None]) / (2 * channels or 1)), channels


def masked_mean(series: np.ndarray, mask: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    return np.divide(sum(series[..., volume] for volume in volumes), len(volumes))[mask]


def fill_in(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Give each voxel that is not known the value of the nearest that is."""
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return values[tuple(nearest)]


def sample_voxels(series: np.ndarray, where: np.ndarray) -> np.ndarray:
    """Return the finite voxels of a region, thinned evenly if there are many."""
    stride = 1 + int(where.sum()) // _MOST_VOXELS
    values = series[tuple(index[::stride] for index in np.nonzero(where))]
    return values[np.isfinite(values).all(axis=1)]


def _spread_volumes(gradients: Gradients) -> np.ndarray:
    """Take volumes from each b in turn. b0 comes last: pulsation adds most to its scatter."""
    turn = np.full(len(gradients), np.inf)
    for cluster in gradients.clusters:
        turn[cluster.volumes] = np.arange(len(cluster.volumes))
    count = np.clip(np.isfinite(turn).sum(), 12, _MOST_VOLUMES)
    return np.sort(np.lexsort((-gradients.bvals, turn))[:count])


def _pool(halves: np.ndarray) -> np.ndarray:
    """Blur the variances as widely as lets one half of the volumes predict the other.

    Even noise is averaged over thousands of voxels, while the steps that multiband and parallel
    imaging leave between slices are kept.
    """
    known = halves.min(axis=3) > 0
    if not known.any():
        return halves.mean(axis=3)
    # A few wild voxels, such as vessels, must not raise the noise all around them.
    usual = _blurred(np.log(np.where(known, halves.mean(axis=3), 1)), known, np.full(3, _BLURS[0]))
    halves = np.minimum(halves, 4 * np.exp(usual)[..., None])

    def misfit(blur: np.ndarray) -> float:
        ratio = halves[known, 1] / _blurred(halves[..., 0], known, blur)[known]
        return float(np.mean(ratio - np.log(ratio) - 1))

    blurs = [np.full(3, width) for width in reversed(_BLURS)]
    blurs += [np.where(np.arange(3) == axis, 0, _BLURS[1]) for axis in range(3)]
    misfits = np.array(parallel_map(misfit, blurs))
    best = blurs[int(np.argmax(misfits <= (1 + _LEAST_IMPROVEMENT) * misfits.min()))]
    return fill_in(_blurred(halves.mean(axis=3), known, best), known)


def _blurred(values: np.ndarray, known: np.ndarray, blur: np.ndarray) -> np.ndarray:
    return smooth(values * known, blur) / np.maximum(smooth(known.astype(np.float32), blur), 1e-9)


def _sigma_in_residuals(tissue: np.ndarray, gradients: Gradients, channels: float) -> float:
    """Return σ from each voxel's scatter about a smooth signal, for series too small for PCA."""
    smoother = SignalInterpolator(gradients, FOR_NOISE).smoother()
    means = tissue @ smoother.T
    freedom = np.sum((np.eye(len(gradients)) - smoother) ** 2)
    variance = np.sum((tissue - means) ** 2, axis=1) / freedom
    sigma = np.sqrt(variance)
    for _ in range(6):  # magnitudes near the floor scatter less than σ
        snr = means / np.maximum(sigma, np.finfo(np.float32).tiny ** 0.5)[:, None]
        sigma = np.sqrt(variance / chi.variance_at(snr, channels).mean(axis=1))
    return float(np.median(sigma))
