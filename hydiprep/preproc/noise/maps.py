"""Map the level of the noise, from the scatter in tissue or from the noise floor in fluid."""

import numpy as np
from scipy import ndimage

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.interpolation import FOR_NOISE, SignalInterpolator
from hydiprep.numerics import chi
from hydiprep.numerics.arrays import TINY, finite_or_zero, subsample_mask
from hydiprep.numerics.blocks import parallel_map
from hydiprep.numerics.fields import fit_field
from hydiprep.numerics.filters import smooth
from hydiprep.numerics.shapes import bounding_box, pad_from_box
from hydiprep.preproc.noise import denoising
from hydiprep.preproc.noise.channels import measure_channels
from hydiprep.preproc.noise.correlation import INDEPENDENT
from hydiprep.preproc.noise.dark_voxels import (
    MIN_NONZERO_SHARE,
    DarkestVoxels,
    DarkVoxels,
    outer_volumes,
)

_MAX_VOXELS = 20_000  # limits the time

# The map from the scatter.
_MAX_VOLUMES = 60  # enough to measure σ, and few enough for small patches
_MIN_VOLUMES = 12  # b0s are added to reach this number, which is enough for MP-PCA
_BLURS = (1.5, 2.5, 4.0, 7.0)  # in voxels; narrower ones would follow the anatomy, not the coils
_MIN_IMPROVEMENT = 0.01  # the share of the misfit that a narrower blur must remove
_MAX_VARIANCE_RATIO = 4  # to the neighbours' variance; a voxel above it, such as a vessel, is cut

# The map from the floor.
_MIN_FLUID_VOXELS = 100  # with fewer, the floor is taken to be uniform
_PLATEAU = 0.12  # fluid changes by less than this share from the middle shells to the outer one
_FLUID_RATIO = 0.6  # fluid keeps less of its b0 signal than this times what tissue keeps
# The 95th over the 5th percentile of the floor. Tissue in the sulci can cause a smaller range.
_UNEVEN = 1.15


def scatter_map(
    series: np.ndarray,
    gradients: Gradients,
    mask: np.ndarray,
    channels: float,
    correlation: np.ndarray,
) -> tuple[np.ndarray, str]:
    """Return σ in each voxel from the scatter in the mask, and the name of the method."""
    volumes = _volumes_for_scatter(gradients)
    box = bounding_box(mask)
    if not denoising.unmet_requirement(mask[box].shape, len(volumes)):
        cropped = finite_or_zero(series[box][..., volumes])
        variances = denoising.residual_variances(cropped, mask[box], channels, correlation)
        if variances.any():
            sigma_in_box = np.sqrt(_smooth_variances(variances))
            return pad_from_box(sigma_in_box, box, mask.shape), "MP-PCA"

    tissue = series[subsample_mask(mask, _MAX_VOXELS)]
    tissue = tissue[np.isfinite(tissue).all(axis=1)]
    sigma = _sigma_from_residuals(tissue, gradients, channels)
    return np.full(mask.shape, sigma, np.float32), "residuals"


def floor_map(
    series: np.ndarray, gradients: Gradients, mask: np.ndarray, fluid: DarkestVoxels
) -> np.ndarray:
    """Return the noise floor of a denoised series in each voxel.

    The floor is measured in the ventricles and sulci, where the signal falls fast and then stops
    falling. A quadratic polynomial interpolates between them.
    """
    uniform = np.ones(mask.shape, np.float32)
    if not fluid.is_pure:
        return fluid.floor * uniform

    b0 = masked_mean(series, mask, np.flatnonzero(gradients.is_b0))
    weighted = masked_mean(series, mask, np.flatnonzero(~gradients.is_b0))
    middle = masked_mean(series, mask, fluid.middle)
    outer = masked_mean(series, mask, outer_volumes(gradients))
    attenuation = weighted / np.maximum(b0, TINY)
    decays_fast = attenuation < _FLUID_RATIO * np.nanmedian(attenuation)
    levels_off = np.abs(middle - outer) < _PLATEAU * outer
    is_fluid = np.zeros(mask.shape, bool)
    is_fluid[mask] = levels_off & decays_fast
    if is_fluid.sum() < _MIN_FLUID_VOXELS:
        return fluid.floor * uniform

    # The ventricles have few voxels, but no others show the middle of the brain. So each voxel is
    # weighted by how few fluid voxels lie within about a twelfth of the brain's extent.
    extent = np.ptp(np.argwhere(mask), axis=0)
    density = smooth(is_fluid.astype(np.float32), extent / 12)[is_fluid]
    floors = outer[is_fluid[mask]]
    log_field = fit_field(np.log(floors), is_fluid, np.ones(3), degree=2, weights=1 / density)
    field = np.exp(log_field)
    low, high = np.percentile(field[mask], [5, 95])
    if high > _UNEVEN * low:
        return field
    return np.median(floors) * uniform


def from_noise_scan(noise: np.ndarray) -> tuple[np.ndarray, float]:
    """Return σ in each voxel, and the number of channels, from volumes that hold only noise."""
    known = np.mean(noise != 0, axis=3) > MIN_NONZERO_SHARE
    if not known.any():
        return np.zeros(known.shape, np.float32), chi.RICIAN
    samples = DarkVoxels(np.argwhere(known).T, noise[known])
    channels = measure_channels(samples, None, INDEPENDENT).number
    even_power = np.mean(noise[..., 0::2] ** 2, axis=3)
    odd_power = np.mean(noise[..., 1::2] ** 2, axis=3)
    power = _smooth_variances(np.stack([even_power, odd_power], axis=3) * known[..., None])
    # Each channel adds σ² twice, by its real and by its imaginary part.
    n_components = 1 if channels == chi.GAUSSIAN else 2 * channels
    return known * np.sqrt(power / n_components), channels


def masked_mean(series: np.ndarray, mask: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """Return the mean of some volumes in each voxel of the mask, without copying the volumes."""
    total = sum(series[..., volume] for volume in volumes)
    return np.divide(total, len(volumes))[mask]


def fill_in(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Give each voxel that is not known the value of the nearest that is."""
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return values[tuple(nearest)]


def _volumes_for_scatter(gradients: Gradients) -> np.ndarray:
    """Choose volumes from each shell in turn.

    That keeps bright volumes among them, without which σ and the floor are hard to tell apart.
    The b0s come last, because pulsation adds most to their scatter.
    """
    place_in_shell = np.full(len(gradients), np.inf)
    for cluster in gradients.clusters:
        place_in_shell[cluster.volumes] = np.arange(len(cluster.volumes))
    n_weighted = np.isfinite(place_in_shell).sum()
    count = np.clip(n_weighted, _MIN_VOLUMES, _MAX_VOLUMES)
    order = np.lexsort((-gradients.bvals, place_in_shell))
    return np.sort(order[:count])


def _smooth_variances(halves: np.ndarray) -> np.ndarray:
    """Return one smooth map, from the variances (x, y, z, 2) of the even and the odd volumes.

    The blur is chosen by cross-validation: it is the widest with which one half predicts the other
    about as well as with any. So uniform noise is averaged over thousands of voxels, while the
    steps that multiband and parallel imaging leave between slices are kept.
    """
    known = halves.min(axis=3) > 0
    if not known.any():
        return halves.mean(axis=3)
    # A few extreme voxels must not raise the noise all around them.
    log_variance = np.log(np.where(known, halves.mean(axis=3), 1))
    typical = np.exp(_blur_known(log_variance, known, np.full(3, _BLURS[0])))
    halves = np.minimum(halves, _MAX_VARIANCE_RATIO * typical[..., None])

    def misfit(blur: np.ndarray) -> float:
        predicted = _blur_known(halves[..., 0], known, blur)[known]
        ratio = halves[known, 1] / predicted
        return float(np.mean(ratio - np.log(ratio) - 1))

    # The blurs in three dimensions come first, from the widest down. Then come those in one plane.
    blurs = [np.full(3, width) for width in reversed(_BLURS)]
    for axis in range(3):
        in_plane = np.full(3, _BLURS[1])
        in_plane[axis] = 0
        blurs.append(in_plane)
    misfits = np.array(parallel_map(misfit, blurs))
    good_enough = misfits <= (1 + _MIN_IMPROVEMENT) * misfits.min()
    best = blurs[int(np.argmax(good_enough))]
    return fill_in(_blur_known(halves.mean(axis=3), known, best), known)


def _blur_known(values: np.ndarray, known: np.ndarray, blur: np.ndarray) -> np.ndarray:
    """Return a Gaussian blur in which only the known voxels count."""
    weights = smooth(known.astype(np.float32), blur)
    return smooth(values * known, blur) / np.maximum(weights, 1e-9)


def _sigma_from_residuals(tissue: np.ndarray, gradients: Gradients, channels: float) -> float:
    """Return σ from each voxel's scatter about a smooth signal, for series too small for PCA."""
    smoother = SignalInterpolator(gradients, FOR_NOISE).smoother()
    means = tissue @ smoother.T
    degrees_of_freedom = np.sum((np.eye(len(gradients)) - smoother) ** 2)
    variance = np.sum((tissue - means) ** 2, axis=1) / degrees_of_freedom
    sigma = np.sqrt(variance)
    smallest_sigma = np.finfo(np.float32).tiny ** 0.5
    # Magnitudes near the floor scatter less than σ. The correction depends on σ, so it is iterated.
    for _ in range(6):
        snr = means / np.maximum(sigma, smallest_sigma)[:, None]
        sigma = np.sqrt(variance / chi.variance_at(snr, channels).mean(axis=1))
    return float(np.median(sigma))
