"""Marchenko-Pastur PCA (Veraart et al. 2016): denoising, and the level of the noise."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import ndimage

from hydiprep.errors import UsageError
from hydiprep.numerics import chi
from hydiprep.numerics.blocks import parallel_map
from hydiprep.preproc.noise.correlation import independent_share, noise_correlation
from hydiprep.preproc.noise.low_rank import denoise_patch
from hydiprep.preproc.series import require_series

_LEAST_VOLUMES = 10  # each gives one eigenvalue, and fewer do not show the noise's band
_VOXELS_PER_VOLUME = 1.5  # independent ones in a patch; fewer leave the noise's band too wide

# What to keep of a patch, from its samples, their denoised values and σ.
_Measure = Callable[[np.ndarray, np.ndarray, float], np.ndarray]


def unmet_requirement(shape: tuple[int, ...], n_volumes: int) -> str | None:
    if n_volumes < _LEAST_VOLUMES:
        return f"it needs {_LEAST_VOLUMES} volumes, and there are {n_volumes}"
    if np.prod(shape) < _VOXELS_PER_VOLUME * n_volumes:
        return "it needs more voxels than volumes"
    return None


def denoise(
    series: np.ndarray,
    mask: np.ndarray | None = None,
    *,
    channels: float = chi.RICIAN,
    correlation: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Remove the noise that neighbouring voxels' signals do not share.

    Patches overlap by a third and are averaged, which does as well as a patch around every voxel
    for a fraction of the work. The result is the expected magnitude: the noise floor stays.

    Parameters
    ----------
    series : ndarray, shape (x, y, z, volumes)
        Magnitudes, or real values.
    mask : ndarray of bool, shape (x, y, z), optional
        Patches that miss it are left as they are.
    channels : float
        As in `NoiseModel`: 1 for Rician noise, 0 for Gaussian.
    correlation : ndarray, shape (3, 4), optional
        As in `NoiseModel`. By default it is measured. Correlated noise needs larger patches.

    Returns
    -------
    denoised : ndarray, shape (x, y, z, volumes)
    sigma : ndarray, shape (x, y, z)
        The σ that the series had, in its units.
    """
    require_series(series, mask)
    shape, n_volumes = series.shape[:3], series.shape[3]
    if reason := unmet_requirement(shape, n_volumes):
        raise UsageError(f"denoising cannot run: {reason}.")
    wanted = np.ones(shape, bool) if mask is None else mask
    correlation = noise_correlation(series, wanted) if correlation is None else correlation
    patches = _Patches.sized_for(series.shape, channels, correlation)
    result = np.zeros(series.shape, np.float32, order="F")
    weights, noise = patches.sweep(
        series, wanted, np.maximum(patches.shape // 3, 2), result, lambda _, clean, __: clean
    )
    untouched = np.asfortranarray(weights == 0)
    weights = np.asfortranarray(weights + untouched)

    def finish(volume: int) -> None:
        result[..., volume] /= weights
        np.copyto(result[..., volume], series[..., volume], where=untouched)

    parallel_map(finish, range(n_volumes))
    return result, _smooth_noise(noise / weights, patches.shape)


def residual_variances(
    series: np.ndarray, mask: np.ndarray, channels: float, correlation: np.ndarray
) -> np.ndarray:
    """Return (x, y, z, 2): σ² in each voxel of the mask, from the even and from the odd volumes.

    Each is the square of what denoising would remove, from patches that barely overlap. It is
    zero where no patch was full enough.
    """
    patches = _Patches.sized_for(series.shape, channels, correlation)
    masked, variances = series * mask[..., None], np.zeros((*mask.shape, 2), np.float32)
    weights, _ = patches.sweep(masked, mask, np.zeros(3, int), variances, patches.voxel_variances)
    return variances / np.maximum(weights, 1e-30)[..., None]


@dataclass(frozen=True, eq=False)
class _Patches:
    """``share`` is that of a patch's voxels which count as independent."""

    shape: np.ndarray
    share: float
    channels: float

    @classmethod
    def sized_for(
        cls, series_shape: tuple[int, ...], channels: float, correlation: np.ndarray
    ) -> "_Patches":
        for side in range(5, max(*series_shape[:3], 5) + 1):
            shape = np.minimum(series_shape[:3], side)
            share = independent_share(correlation, shape)
            if shape.prod() * share >= _VOXELS_PER_VOLUME * series_shape[3]:
                break
        return cls(shape, share, channels)

    def sweep(
        self,
        series: np.ndarray,
        wanted: np.ndarray,
        overlap: np.ndarray,
        result: np.ndarray,
        measure: _Measure,
    ) -> np.ndarray:
        """Add each patch's weighted measure to ``result``. Return the sums of weights and of σ."""
        xs, ys, zs = map(_starts, wanted.shape, self.shape, overlap)
        width, depth, height = self.shape
        sums = np.zeros((2, *wanted.shape), np.float32)

        def add_row(corner: tuple[int, int]) -> None:
            row = np.s_[corner[0] : corner[0] + depth, corner[1] : corner[1] + height]
            if starts := [x for x in xs if wanted[x : x + width, *row].any()]:
                where = (slice(starts[0], starts[-1] + width), *row)
                starts = [x - starts[0] for x in starts]
                parts = self._row(series[where], starts, measure, result.shape[3])
                for total, part in zip((*sums, result), parts, strict=True):
                    total[where] += part

        # Rows that are in work together share no voxel, so sums have one order on any threads.
        for some_ys, some_zs in product(_apart(ys, depth), _apart(zs, height)):
            parallel_map(add_row, product(some_ys, some_zs))
        return sums

    def voxel_variances(self, samples: np.ndarray, clean: np.ndarray, sigma: float) -> np.ndarray:
        """Share a patch's σ² out among its voxels, by their even and their odd residuals."""
        squares = (samples - clean) ** 2 / chi.variance_at(clean / (sigma or 1), self.channels)
        halves = np.column_stack([squares[:, half::2].mean(axis=1) for half in (0, 1)])
        return halves * (sigma**2 / (halves.mean() or 1))

    def _row(
        self, row: np.ndarray, starts: list[int], measure: _Measure, size: int
    ) -> tuple[np.ndarray, ...]:
        """Return weighted sums, over the patches of one row, of one, of σ and of the measure."""
        # Gathered first and turned then, a row is turned within the processor's cache.
        row, side = np.ascontiguousarray(row.astype(np.float32, "K")), self.shape[0]
        measured = np.zeros((*row.shape[:3], size), np.float32)
        weights, noise = np.zeros((2, len(row), 1, 1), np.float32)
        sigma, variances = 0.0, chi.variance_table(self.channels)
        occupied = np.asarray(row.any(axis=3))  # a zeroed background has no noise to speak of
        for x in starts:
            filled = occupied[x : x + side].ravel()
            count = np.count_nonzero(filled)
            if count * self.share < max(row.shape[3] // 2, 16):
                continue
            used = slice(None) if count == len(filled) else filled
            samples = row[x : x + side].reshape(-1, row.shape[3])[used]
            for _ in range(1 if sigma else 2):
                clean, rank, sigma = denoise_patch(samples, sigma, self.share, variances)
            weight = 1 / (1 + rank)
            measured[x : x + side].reshape(-1, size)[used] += weight * measure(
                samples, clean, sigma
            )
            weights[x : x + side] += weight
            noise[x : x + side] += weight * sigma
        return weights, noise, np.asfortranarray(measured)


def _starts(length: int, side: int, overlap: int) -> list[int]:
    count = 1 + int(np.ceil((length - side) / max(side - overlap, 1)))
    return np.rint(np.linspace(0, length - side, count)).astype(int).tolist()


def _apart(starts: list[int], side: int) -> list[list[int]]:
    """Deal patches into the fewest groups within which none overlap."""
    stride = max(sum(0 <= other - start < side for other in starts) for start in starts)
    return [starts[first::stride] for first in range(stride)]


def _smooth_noise(noise: np.ndarray, patch: np.ndarray) -> np.ndarray:
    known = noise > 0
    if not known.any():
        return noise
    share = ndimage.gaussian_filter(known.astype(np.float32), patch / 2)
    smoothed = ndimage.gaussian_filter(noise, patch / 2) / np.maximum(share, 1e-6)
    return np.where(share > 1e-3, smoothed, np.median(noise[known]))
