"""The tables from which NODDI's fit reads the sticks' signal and the noise floor."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from hydiprep.numerics import chi, harmonics

# The sticks' signal is tabulated by |cos θ| and by √ODI. With this many nodes, linear interpolation
# is accurate to 0.001 of S0.
N_COSINES = 129
N_ROOTS = 65
LEAST_ROOT_ODI = 0.04  # an ODI of 0.0016, or a spread of 3°
# The mean magnitude is tabulated in steps of σ/8, out to 64 σ.
STEPS_PER_SIGMA = 8
MOST_SIGMAS = 64

_DEGREES = np.arange(0, 81, 2)  # enough for parallel sticks at b·D = 70
_QUADRATURE_NODES = 512


@cache
def watson_moments() -> tuple[np.ndarray, np.ndarray]:
    """Return the Watson means of each Legendre polynomial, and of cos², at each node of √ODI."""
    cosines, weights = legendre.leggauss(_QUADRATURE_NODES)
    odi = np.maximum(np.linspace(0, 1, N_ROOTS), LEAST_ROOT_ODI / 2) ** 2
    inverse_kappa = np.tan(np.pi / 2 * odi)
    density = weights * np.exp((cosines**2 - 1) / inverse_kappa[:, None])
    density /= density.sum(axis=1, keepdims=True)
    return density @ _even_polynomials(cosines), density @ cosines**2


def stick_tables(decays: np.ndarray) -> np.ndarray:
    """Return the signal of dispersed sticks, as values of b·d∥ × cosines × roots of ODI.

    Dispersion scales each Legendre term of a single stick's signal by its Watson mean.
    """
    watson_means, _ = watson_moments()
    terms = harmonics.funk_hecke(lambda t: np.exp(-np.outer(decays, t**2)), _DEGREES[-1])
    terms *= (2 * _DEGREES + 1) / (4 * np.pi)
    polynomials = _even_polynomials(np.linspace(0, 1, N_COSINES))
    return ((terms[:, None] * polynomials) @ watson_means.T).astype(np.float32)


def floor_table(channels: float) -> np.ndarray:
    """Return the squared mean magnitude minus the squared amplitude, which changes only slowly."""
    amplitudes = np.arange(STEPS_PER_SIGMA * MOST_SIGMAS + 2) / STEPS_PER_SIGMA
    return (chi.mean_magnitude(amplitudes, channels) ** 2 - amplitudes**2).astype(np.float32)


def _even_polynomials(cosines: np.ndarray) -> np.ndarray:
    return legendre.legvander(cosines, _DEGREES[-1])[:, _DEGREES]
