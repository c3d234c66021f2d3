"""Turning complex images into real ones, whose noise is Gaussian and has no floor.

The phase changes from slice to slice and from volume to volume with the slightest motion, so each
slice's is estimated from that slice alone, by smoothing (Eichner et al. 2015). A voxel's own noise
is kept out of its phase: otherwise it would be turned onto the real axis, and leave a floor.
"""

import numpy as np
from scipy import fft, ndimage

from hydiprep.numerics.blocks import parallel_map
from hydiprep.preproc.noise.correlation import noise_correlation

_WIDTHS = (4.0, 2.0, 1.0)  # of the Gaussians, in voxels, from the widest down
# A narrower Gaussian is used where its estimate has this SNR, at which it loses 0.5% of the signal.
_LEAST_SNR = 10.0
_STRAY = 4.0  # an imaginary part of this many σ is signal whose phase was not followed
_FLAT_BAND = (0.1, 0.2)  # cycles per voxel: above the phase's detail, below any zero filling
_TRIAL_VOLUMES, _TRIAL_SLICES = 12, 4  # samples for σ and for the lost signal; more cost time
_LEAST_KEPT = 0.95  # of b0's magnitude in its real part; at an SNR of 5, noise leaves 0.98
_MOST_STRAYS = 0.02  # for each stray sample, a dimmer one has lost signal unseen
_MOST_LOSS = 0.015  # of the mean signal; grey matter loses about twice as much of its Po
_SHARED_BY_SIGNAL = 0.85  # the correlation of neighbours' lost signal, where it matters


def remove_phase(series: np.ndarray, slice_axis: int = 2) -> tuple[np.ndarray, np.ndarray]:
    """Return the real part of a complex series, once its phase has been turned to zero.

    Parameters
    ----------
    series : ndarray of complex, shape (x, y, z, volumes)
    slice_axis : int
        The axis across the slices.

    Returns
    -------
    real : ndarray, shape (x, y, z, volumes)
        Signed values, in the series' units.
    strays : ndarray, shape (x, y, z)
        The share of each voxel's samples whose phase changed too fast to be followed. These are
        bright, and keep their magnitude.

    Examples
    --------
    >>> real, _ = remove_phase(np.full((8, 8, 1, 1), 3 + 4j))
    >>> round(float(real.mean()), 2)
    5.0
    """
    real, strays = np.empty(series.shape, np.float32, "F"), np.zeros(series.shape[:3], np.float32)
    source, target, missed = (np.moveaxis(array, slice_axis, 0) for array in (series, real, strays))

    def turn(index: int) -> None:
        images = np.ascontiguousarray(np.moveaxis(source[index], 2, 0), np.complex64)
        finite = np.isfinite(images)
        values, missed[index] = _turn_slice(np.where(finite, images, 0))
        target[index] = np.moveaxis(np.where(finite, values, np.nan), 0, 2)

    parallel_map(turn, range(len(source)))
    return real, strays


def radians_per_unit(span: float) -> float:
    """Return the factor that takes a phase image to radians, from the range of its values.

    Noise and wrapping take a phase all the way round, so its range is one turn in any units.
    """
    in_turns_or_half_turns = any(abs(span / whole - 1) < 0.01 for whole in (1, 2))
    return 2 * np.pi / span if span > 1.01 * 2 * np.pi or in_turns_or_half_turns else 1.0


def fault(
    series: np.ndarray, real: np.ndarray, strays: np.ndarray, slice_axis: int = 2
) -> str | None:
    """Say why the result of `remove_phase` must not be used, if so."""
    brightest = np.argmax([np.nansum(np.abs(volume)) for volume in np.moveaxis(series, 3, 0)])
    magnitude = np.nan_to_num(np.abs(series[..., brightest]), posinf=0)
    tissue = magnitude > np.percentile(magnitude, 99) / 4
    if not tissue.any():
        return None
    if np.median(real[..., brightest][tissue] / magnitude[tissue]) < _LEAST_KEPT:
        return "its phase is not smooth"
    if strays[tissue].mean() > _MOST_STRAYS:
        return (
            f"its phase changes too fast to be followed in {strays[tissue].mean():.0%} of samples"
        )
    if (loss := _signal_lost(series, real, tissue, slice_axis)) > _MOST_LOSS:
        return f"its phase changes too fast to be followed without losing {loss:.0%} of the signal"
    return None


def _signal_lost(
    series: np.ndarray, real: np.ndarray, tissue: np.ndarray, slice_axis: int
) -> float:
    """Return the share of the darker volumes' signal that stayed in the imaginary part.

    There it is too faint to stand out from the noise. But neighbours share it, as they do not share
    their noise. The imaginary part is not kept, so a few slices are turned again.
    """
    powers = np.nanmean(real[tissue] ** 2, axis=0)
    dark = np.flatnonzero(powers <= np.median(powers))
    dark, middle = dark[:: 1 + len(dark) // _TRIAL_VOLUMES], np.moveaxis(tissue, slice_axis, 0)
    sums = np.zeros(3)
    for index in np.argsort(middle.sum(axis=(1, 2)))[-_TRIAL_SLICES:]:
        images = np.moveaxis(np.moveaxis(series, slice_axis, 0)[index][..., dark], 2, 0)
        turned = _turned(np.nan_to_num(images, posinf=0, neginf=0).astype(np.complex64))[0]
        here, beside = turned[:, 1:], turned[:, :-1]
        terms = np.array([here.real**2, here.imag**2, here.imag * beside.imag]).mean(axis=1)
        sums += terms[:, middle[index, 1:]].sum(axis=1)
    signal, imaginary, shared = sums
    of_noise = np.delete(noise_correlation(real, tissue)[:, 0], slice_axis)[0]
    excess = max(shared - of_noise * imaginary, 0) / max(_SHARED_BY_SIGNAL - of_noise, 0.25)
    return float(1 - (1 + excess / max(signal - imaginary + excess, excess, 1e-30)) ** -0.5)


def _turn_slice(images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take one slice of every volume, as volumes × rows × columns."""
    images, sigma = _turned(images)
    stray = np.abs(images.imag) > _STRAY * sigma
    return np.where(stray, np.abs(images), images.real), stray.mean(axis=0)


def _turned(images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return complex images whose signal lies along the real axis, and σ in each voxel."""
    images = images * _ramps(images).conj()
    sigma, spectrum = _noise(images[:: 1 + len(images) // _TRIAL_VOLUMES])
    for width in _WIDTHS:
        smooth, spread = _from_neighbours(images, width, spectrum)
        size = np.abs(smooth)
        usable = size > (0 if width == _WIDTHS[0] else _LEAST_SNR * spread * sigma)
        np.multiply(images, smooth.conj() / np.maximum(size, 1e-30), out=images, where=usable)
    return images, sigma


def _ramps(images: np.ndarray) -> np.ndarray:
    """Return the linear phase of each image, which a turn of the head makes too steep to smooth."""
    power = np.abs(fft.fft2(images)) ** 2
    peaks = ndimage.uniform_filter(power, (1, 3, 3), mode="wrap") + power / 9
    shape = images.shape[1:]
    down, across = (
        np.exp(2j * np.pi * np.outer(peak, np.arange(n)) / n).astype(np.complex64)
        for peak, n in zip(
            np.unravel_index(peaks.reshape(len(images), -1).argmax(axis=1), shape),
            shape,
            strict=True,
        )
    )
    return down[:, :, None] * across[:, None, :]


def _noise(images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return σ in each voxel, and the noise's power spectrum with a mean of one.

    Both are those of the imaginary part after a rough turn, which holds nothing else.
    """
    smooth = fft.ifft2(fft.fft2(images) * _gaussian(images.shape[1:], _WIDTHS[1]))
    imaginary = (images * smooth.conj()).imag / np.maximum(np.abs(smooth), 1e-30)
    filled = np.any(images != 0, axis=0).astype(np.float32)
    typical = ndimage.gaussian_filter(np.median(np.abs(imaginary), axis=0), _WIDTHS[0])
    sigma = typical / np.maximum(ndimage.gaussian_filter(filled, _WIDTHS[0]), 1e-6) / 0.6745
    scaled = np.clip(imaginary / np.maximum(sigma, 1e-30), -_STRAY, _STRAY)
    spectrum = np.mean(np.abs(fft.fft2(scaled)) ** 2, axis=0) + 1e-30
    radius = _frequencies(images.shape[1:])
    band = (radius >= _FLAT_BAND[0]) & (radius <= _FLAT_BAND[1])
    if band.any():  # the turn has taken the slowest noise with it
        spectrum[radius < _FLAT_BAND[0]] = spectrum[band].mean()
    return sigma, spectrum / spectrum.mean()


def _from_neighbours(
    images: np.ndarray, width: float, spectrum: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return a blur that is uncorrelated with each voxel's own noise, and its noise in σ."""
    response = _gaussian(images.shape[1:], width)
    response -= np.mean(response * spectrum)
    return fft.ifft2(fft.fft2(images) * response), float(np.sqrt(np.mean(response**2 * spectrum)))


def _gaussian(shape: tuple[int, ...], width: float) -> np.ndarray:
    return np.exp(-2 * (np.pi * width * _frequencies(shape)) ** 2).astype(np.float32)


def _frequencies(shape: tuple[int, ...]) -> np.ndarray:
    return np.hypot(fft.fftfreq(shape[0])[:, None], fft.fftfreq(shape[1]))
