"""The signal across an impermeable cylinder, for short pulses (Raguin et al., Eq. 8)."""

from functools import cache

import numpy as np
from scipy.special import jnp_zeros, jv, jvp

# D⊥τ/a², from nearly free diffusion to the long-time limit.
LEAST_TIME = 0.005
MOST_TIME = 4.0
_HIGHEST_ROOT = 60.0  # Beyond it, exp(−β²t) is under 1e-7 even at the least time.
_ROOTS_PER_ORDER = 20  # The roots are about π apart, so these reach beyond the highest.


def cylinder_attenuation(x: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Return E as x × time, where x = 2πq⊥a and time = D⊥τ/a²."""
    order, roots = _roots()
    x = np.maximum(np.asarray(x, float), 1e-6)[:, None]
    slopes = jvp(np.arange(order.max() + 1), x)[:, order]
    on_root = np.abs(x - roots) < 1e-7
    ratio = x * slopes / np.where(on_root, 1, x**2 - roots**2)
    # At x = β the quotient is 0/0. Its limit follows from Bessel's equation.
    limit = (1 - (order / roots) ** 2) * jv(order, roots) / 2
    weight = np.where(order == 0, 4, 8) * roots**2 / (roots**2 - order**2)
    modes = weight * np.where(on_root, limit, ratio) ** 2
    return (2 * jv(1, x) / x) ** 2 + modes @ np.exp(-np.outer(roots**2, time))


@cache
def _roots() -> tuple[np.ndarray, np.ndarray]:
    """Return n and β for the zeros of J′ₙ."""
    roots = []
    for order in range(int(_HIGHEST_ROOT)):
        for root in jnp_zeros(order, _ROOTS_PER_ORDER):
            if root < _HIGHEST_ROOT:
                roots.append((order, root))
    pairs = np.array(roots)
    return pairs[:, 0].astype(int), pairs[:, 1]
