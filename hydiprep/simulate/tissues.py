"""Tissues to simulate: sums of axially symmetric Gaussian compartments."""

from dataclasses import dataclass, replace

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.simulate import watson

PAPER_NOISE = 32.8  # σ as in Wu and Alexander 2007, where white matter's S0 is 742


@dataclass(frozen=True)
class Tissue:
    """Compartments that share an axis, or a Watson distribution of axes.

    Parameters
    ----------
    s0 : float
        The signal without diffusion weighting.
    compartments : tuple
        Each as (fraction, axial, radial diffusivity in mm²/s).
    kappa : float
        The Watson concentration: infinite for parallel fibres, and 0 for no preferred axis.
    """

    s0: float
    compartments: tuple[tuple[float, float, float], ...]
    kappa: float = np.inf

    def attenuation(self, b: np.ndarray | float, cosine: np.ndarray | float) -> np.ndarray:
        """Return E for gradients at an angle to the tissue's axis."""
        if np.isinf(self.kappa):
            return self._parallel(b, cosine)
        column = np.asarray(b)[..., None]
        return watson.dispersed(lambda nodes: self._parallel(column, nodes), self.kappa, cosine)

    def _parallel(self, b: np.ndarray | float, cosine: np.ndarray | float) -> np.ndarray:
        parts = (
            fraction * np.exp(-b * (radial + (axial - radial) * cosine**2))
            for fraction, axial, radial in self.compartments
        )
        return np.asarray(sum(parts))

    def signal(self, gradients: Gradients, axes: np.ndarray) -> np.ndarray:
        """Return voxels × volumes, for one axis per voxel."""
        return self.s0 * self.attenuation(gradients.bvals, axes @ gradients.bvecs.T)

    @property
    def md(self) -> float:
        return sum(f * (axial + 2 * radial) / 3 for f, axial, radial in self.compartments)

    @property
    def ad(self) -> float:
        """The slope of −E against b at zero, along the tissue's axis."""
        share = watson.mean_square_cosine(self.kappa)
        return sum(f * (share * (a - radial) + radial) for f, a, radial in self.compartments)

    @property
    def rd(self) -> float:
        """That slope across the tissue's axis."""
        return (3 * self.md - self.ad) / 2

    def po(self, b_max: float) -> float:
        """Return the integral of E over the ball of q-space, over (1.8 q_max)³."""
        steps = (np.arange(400) + 0.5) / 400
        radius = steps[:, None]
        mean = np.mean(radius**2 * self.attenuation(b_max * radius**2, steps))
        return float(4 * np.pi * mean / 1.8**3)

    def slowed(self, factor: float) -> "Tissue":
        """Return this tissue with every diffusivity divided by ``factor``."""
        slow = tuple((f, axial / factor, radial / factor) for f, axial, radial in self.compartments)
        return replace(self, compartments=slow)

    def with_isotropic(self, fraction: float, diffusivity: float) -> "Tissue":
        """Return this tissue with ``fraction`` of its signal in a new, isotropic compartment."""
        rest = tuple((f * (1 - fraction), axial, radial) for f, axial, radial in self.compartments)
        return replace(self, compartments=(*rest, (fraction, diffusivity, diffusivity)))


def sticks(fraction: float, axial: float, kappa: float, s0: float = 742) -> Tissue:
    """Return dispersed sticks, each in a zeppelin that they hinder by their fraction.

    Parameters
    ----------
    fraction : float
        The sticks' share of the signal.
    axial : float
        The diffusivity along both, in mm²/s. Across the zeppelin it is (1 − ``fraction``) of that.
    kappa : float
        The Watson concentration.
    s0 : float
        The signal without diffusion weighting.

    Returns
    -------
    Tissue

    Examples
    --------
    >>> round(sticks(0.5, 1.8e-3, kappa=8).md * 1000, 2)
    0.9
    """
    zeppelin = (1 - fraction, axial, axial * (1 - fraction))
    return Tissue(s0, ((fraction, axial, 0.0), zeppelin), kappa)


# Fractions, mean diffusivities and S0 of WM and GM are from Wu and Alexander 2007, Tables 4 to 6.
WM = Tissue(742, ((0.74, 1.5e-3, 0.744e-3), (0.26, 0.33e-3, 0.051e-3)))
GM = Tissue(962, ((0.74, 1.067e-3, 1.067e-3), (0.26, 0.377e-3, 0.377e-3)))
CSF = Tissue(2000, ((1.0, 3e-3, 3e-3),))
FIBRE = Tissue(742, ((0.70, 2.0e-3, 0.75e-3), (0.30, 0.50e-3, 0.04e-3)))

# These values are our own choice, made to give each tissue about its usual MD. Grey matter has no
# preferred axis, since the phantom gives it none.
FREE_WATER = 3e-3  # mm²/s, at body temperature
STICK_WM = Tissue(742, ((0.55, 2.1e-3, 0.0), (0.45, 1.7e-3, 0.6e-3)), kappa=10)
CORTEX = sticks(0.35, 1.7e-3, kappa=0, s0=962).with_isotropic(0.15, 0.3e-3)
INFANT_WM = sticks(0.2, 1.8e-3, kappa=5, s0=1100)
INFANT_GM = sticks(0.15, 1.4e-3, kappa=0, s0=1050)
STROKE_WM = sticks(0.75, 1.0e-3, kappa=5, s0=850)
STROKE_GM = sticks(0.55, 1.1e-3, kappa=0, s0=1050).with_isotropic(0.15, 0.2e-3)
# Already as slow as tissue is after fixation: they need no `slowed`.
FIXED_WM = sticks(0.55, 0.6e-3, kappa=10).with_isotropic(0.2, 0.0)
FIXED_GM = sticks(0.3, 0.55e-3, kappa=0, s0=962).with_isotropic(0.05, 0.0)

# The grey and the white matter of a head.
HEAD_TISSUES: dict[str, tuple[Tissue, Tissue]] = {
    "reference": (GM, WM),
    "sticks": (CORTEX, STICK_WM),
    "infant": (INFANT_GM, INFANT_WM),
    "oedema": (CORTEX.with_isotropic(0.25, FREE_WATER), STICK_WM.with_isotropic(0.5, FREE_WATER)),
    "stroke": (STROKE_GM, STROKE_WM),
    "fixed": (FIXED_GM, FIXED_WM),
}


def add_noise(signal: np.ndarray, sigma: float, rng: np.random.Generator) -> np.ndarray:
    """Return the magnitude after Gaussian noise in two channels."""
    real, imaginary = sigma * rng.standard_normal((2, *signal.shape), dtype=np.float32)
    return np.hypot(signal + real, imaginary).astype(np.float32)


def random_axes(count: int, rng: np.random.Generator) -> np.ndarray:
    axes = rng.normal(size=(count, 3))
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def crossing_axes(count: int, angle: float, rng: np.random.Generator) -> np.ndarray:
    """Return 2 × count × 3: randomly turned pairs of axes, ``angle`` degrees apart."""
    first = random_axes(count, rng)
    across = np.cross(first, random_axes(count, rng))
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    return np.array([first, np.cos(np.radians(angle)) * first + np.sin(np.radians(angle)) * across])
