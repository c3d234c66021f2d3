"""From the spins' signal to a stored image: coil, k-space, phase, noise and channel combination."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import fft

from hydiprep.errors import UsageError
from hydiprep.simulate import head

_BRAIN_HALF_AXES = np.array([68.0, 85.0, 70.0])  # mm
_SHOT_PHASE = 3.0  # radians, from the head's centre to its edge, at b = 10,000


@dataclass(frozen=True, kw_only=True)
class Receiver:
    """How a scanner turns signal into an image. The default gives even Rician noise.

    Parameters
    ----------
    channels : int
        Channels in a sum of squares. Each has the phantom's noise, so the floor rises with them.
    parts : {"magnitude", "real", "complex"}
        What is stored. A real image has had its phase removed perfectly, and has no floor.
    coil : float
        The gain at the back and the sides of the brain, over the lowest gain. Noise is not scaled.
    noise_variation : float
        σ at the brain's centre over σ at its surface, as under parallel imaging.
    zero_filling : float
        The stored matrix over the acquired one, along both axes of a slice.
    ringing : bool
        Whether slices are cut off in k-space from a finer image.
    """

    channels: int = 1
    parts: Literal["magnitude", "real", "complex"] = "magnitude"
    coil: float = 1.0
    noise_variation: float = 1.0
    zero_filling: float = 1.0
    ringing: bool = False

    def __post_init__(self) -> None:
        if self.channels > 1 and self.parts != "magnitude":
            raise UsageError("a sum of squares has no phase: several channels need magnitudes.")
        if min(self.channels, self.coil, self.noise_variation, self.zero_filling) < 1:
            raise UsageError("channels, coil, noise variation and zero filling must be 1 or more.")

    def gain_at(self, points: np.ndarray) -> np.ndarray:
        """Return the coil's gain at (3, ...) positions in MNI mm. It is near one on average."""
        x, y, z = _in_brain_units(points)
        # Two wide lobes, behind the head and beside it: no polynomial, which a fit could match.
        closeness = np.exp(-(x**2 + (y + 1.3) ** 2 + (z - 0.2) ** 2) / 1.6)
        closeness += 0.6 * np.exp(-((x - 1.3) ** 2 + (y - 0.2) ** 2 + z**2) / 1.1)
        return self.coil ** (closeness / 0.92 - 0.45)

    def noise_at(self, points: np.ndarray) -> np.ndarray:
        """Return σ over the phantom's nominal σ, at (3, ...) positions in MNI mm."""
        radius_squared = np.sum(_in_brain_units(points) ** 2, axis=0)
        return self.noise_variation ** (np.exp(-2.5 * radius_squared) / 0.92 - 0.5)

    def record(
        self, signal: np.ndarray, sigma: np.ndarray, b: float, rng: np.random.Generator
    ) -> np.ndarray:
        """Return one stored volume, from its signal and its σ, both (x, y, z)."""
        passband = self._passband(signal.shape)
        signal = _filtered(signal, passband).real

        def noise() -> np.ndarray:
            real, imaginary = rng.standard_normal((2, *signal.shape), dtype=np.float32)
            return sigma * _filtered(real + 1j * imaginary, passband) / np.sqrt(passband.mean())

        image = signal + noise()
        if self.parts == "real":
            return image.real
        if self.parts == "complex":
            return image * np.exp(1j * _phase(signal.shape, b, rng))
        # Turning the channels' axes puts all of the signal in one, and changes no magnitude.
        others = sum(np.abs(noise()) ** 2 for _ in range(self.channels - 1))
        return np.sqrt(np.abs(image) ** 2 + others)

    def _passband(self, shape: tuple[int, ...]) -> np.ndarray:
        along_x, along_y = (np.abs(fft.fftfreq(n)) <= 0.5 / self.zero_filling for n in shape[:2])
        return np.outer(along_x, along_y)[..., None].astype(np.float32)


def cut_off_in_k_space(fine: np.ndarray, factor: int) -> np.ndarray:
    """Return slices with ``factor`` times fewer voxels each way, which ring at their edges."""
    spectrum = fft.fft2(fine, axes=(0, 1))
    for axis in (0, 1):
        length = fine.shape[axis] // factor
        spectrum = spectrum.take(np.rint(fft.fftfreq(length) * length).astype(int), axis)
    return fft.ifft2(spectrum, axes=(0, 1)).real / factor**2


def _in_brain_units(points: np.ndarray) -> np.ndarray:
    return ((points.T - head.CENTRE) / _BRAIN_HALF_AXES).T.astype(np.float32)


def _filtered(image: np.ndarray, passband: np.ndarray) -> np.ndarray:
    if passband.all():
        return image
    return fft.ifft2(fft.fft2(image, axes=(0, 1)) * passband, axes=(0, 1))


def _phase(shape: tuple[int, ...], b: float, rng: np.random.Generator) -> np.ndarray:
    """Return the coil's phase, and on top of it one from motion that differs in every slice."""
    x, y = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape[:2]), indexing="ij")
    pulsation = np.exp(-(x**2 + y**2) / 0.1)
    modes = np.stack([x, y, 0.3 * x * y, 0.3 * pulsation], axis=2)
    shots = modes @ rng.normal(size=(4, shape[2])) * _SHOT_PHASE * np.sqrt(b / 10_000)
    return (2 * x + 1.5 * y**2)[..., None] + shots + rng.uniform(0, 2 * np.pi, shape[2])
