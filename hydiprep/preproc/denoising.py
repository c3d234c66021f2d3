"""Marchenko-Pastur PCA (Veraart et al. 2016): denoising, and the level of the noise."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hydiprep.errors import UsageError
from hydiprep.numerics import chi
from hydiprep.numerics.blocks import parallel_map
from hydiprep.numerics.kernels import kernel
from hydiprep.preproc.correlation import independent_share, noise_correlation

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

        def denoise_row(
            row: tuple[slice, slice],
        ) -> tuple[tuple[slice, ...], tuple[np.ndarray, ...]]:
            if not (starts := [x for x in xs if wanted[x : x + width, *row].any()]):
                return (), ()
            where = (slice(starts[0], starts[-1] + width), *row)
            starts = [x - starts[0] for x in starts]
            return where, self._row(series[where], starts, measure, result.shape[3])

        for z in zs:
            rows = [np.s_[y : y + depth, z : z + height] for y in ys]
            for where, parts in parallel_map(denoise_row, rows):
                for total, part in zip((*sums, result), parts, strict=False):
                    total[where] += part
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
        sigma = 0.0
        for x in starts:
            samples = row[x : x + side].reshape(-1, row.shape[3])
            filled = samples.any(axis=1)  # a zeroed background has no noise to speak of
            if filled.sum() * self.share < max(row.shape[3] // 2, 16):
                continue
            samples = samples if filled.all() else samples[filled]
            for _ in range(1 if sigma else 2):
                clean, rank, sigma = self._denoise(samples, sigma)
            weight = 1 / (1 + rank)
            measured[x : x + side].reshape(-1, size)[filled] += weight * measure(
                samples, clean, sigma
            )
            weights[x : x + side] += weight
            noise[x : x + side] += weight * sigma
        return weights, noise, np.asfortranarray(measured)

    def _denoise(self, samples: np.ndarray, guess: float) -> tuple[np.ndarray, int, float]:
        """Return the denoised patch, its rank and σ, given σ of the patch before.

        Volumes near the floor have about half the variance of the others. Unless that is evened
        out, the noise of the bright ones passes for signal and σ comes out too low.
        """
        spread: np.ndarray | np.float32 = np.float32(1)
        if guess:
            spread = np.sqrt(chi.variance_at(samples.mean(axis=0) / guess, self.channels))
        clean, rank, variance = _low_rank(samples / spread, self.share)
        clean *= spread
        if not variance > 0:
            return clean, rank, 0.0
        means, sigma = clean[:: 1 + len(clean) // 16], guess or np.sqrt(variance)
        for _ in range(12):
            expected = np.mean(chi.variance_at(means / sigma, self.channels) / spread**2)
            before, sigma = sigma, np.sqrt(variance / expected)
            if abs(sigma / before - 1) < 0.002:
                break
        return clean, rank, float(sigma)


def _starts(length: int, side: int, overlap: int) -> list[int]:
    count = 1 + int(np.ceil((length - side) / max(side - overlap, 1)))
    return np.rint(np.linspace(0, length - side, count)).astype(int).tolist()


def _low_rank(samples: np.ndarray, share: float) -> tuple[np.ndarray, int, float]:
    """Return a patch without its noise components, how many others it has, and their variance."""
    mean = samples.mean(axis=0)
    centred = samples - mean
    scale = np.abs(centred).max() or 1
    centred /= scale
    values, vectors = _eigh(centred.T @ centred)
    values = share * np.maximum(values[::-1], 0).astype(float)
    small, large = sorted((round(share * len(samples)) - 1, samples.shape[1]))
    # With p signal components gone, the rest fill a Marchenko-Pastur band of known width.
    left, other = small - np.arange(small), large - np.arange(small)
    variance = np.cumsum(values[::-1])[::-1][:small] / (left * other)
    by_width = (values[:small] - values[small - 1]) / (4 * np.sqrt(left * other))
    rank = int(np.argmax(by_width <= variance))
    kept = vectors[:, len(vectors) - rank :]
    return centred @ kept @ (scale * kept.T) + mean, rank, variance[rank] * scale**2


@kernel
def _eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """LAPACK in single precision and without the GIL, which neither NumPy nor SciPy offers."""
    return np.linalg.eigh(matrix)


def _smooth_noise(noise: np.ndarray, patch: np.ndarray) -> np.ndarray:
    known = noise > 0
    if not known.any():
        return noise
    share = ndimage.gaussian_filter(known.astype(np.float32), patch / 2)
    smoothed = ndimage.gaussian_filter(noise, patch / 2) / np.maximum(share, 1e-6)
    return np.where(share > 1e-3, smoothed, np.median(noise[known]))
