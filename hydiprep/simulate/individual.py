"""What sets one head apart from the template: its shape, and a lesion. Positions are in mm."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from hydiprep.simulate.head import CENTRE
from hydiprep.simulate.tissues import Tissue, random_axes

MOST_VARIATION = 0.1  # beyond it, a head can fold or leave the field of view
_WAVES, _WAVELENGTHS = 12, (40.0, 120.0)
_LESION_EDGE = 2.0


@dataclass(frozen=True)
class HeadShape:
    """A smooth, random departure from the template's shape.

    Parameters
    ----------
    variation : float
        The SD of the head's length along each axis, as a share; adults have about 0.05. Waves of
        40 to 120 mm then move each point by 50 mm times this, in root mean square.
    seed : int
        The same seed gives the same head.
    """

    variation: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        if not 0 <= self.variation <= MOST_VARIATION:
            raise ValueError(f"a head's variation must be from 0 to {MOST_VARIATION}.")

    @cached_property
    def _terms(self) -> list[np.ndarray]:
        """The stretch of each axis, and each wave's vector, phase and displacement."""
        rng = np.random.default_rng([self.seed, 1])
        stretch = self.variation * rng.normal(size=(3, 1)).clip(-2, 2)
        lengths = rng.uniform(*_WAVELENGTHS, (_WAVES, 1))
        vectors = 2 * np.pi * random_axes(_WAVES, rng) / lengths
        moves = random_axes(_WAVES, rng) * lengths
        moves *= 50 * self.variation / np.sqrt(np.sum(moves**2) / 2)
        phases = rng.uniform(0, 2 * np.pi, (_WAVES, 1))
        return [term.astype(np.float32) for term in (stretch, vectors, phases, moves)]

    def in_template(self, points: np.ndarray) -> np.ndarray:
        """Return where (3, n) points of this head lie in the template."""
        if not self.variation:
            return points
        stretch, vectors, phases, moves = self._terms
        offsets = points - CENTRE[:, None].astype(np.float32)
        return points + stretch * offsets + moves.T @ np.sin(vectors @ points + phases)

    def turn(self, axes: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the template's axes, (k, 3, n), as they lie at (3, n) points of this head."""
        if not self.variation:
            return axes
        stretch, vectors, phases, moves = self._terms
        slopes = np.cos(vectors @ points + phases)
        jacobian = np.einsum("wi,wj,wn->nij", moves, vectors, slopes, optimize=True)
        turned = np.linalg.solve(jacobian + np.diagflat(1 + stretch), axes.T).T
        return turned / np.linalg.norm(turned, axis=1, keepdims=True)


@dataclass(frozen=True)
class Lesion:
    """The white matter in an ellipsoid, which diffuses faster, with its anisotropy kept.

    Parameters
    ----------
    po_fall : float
        The share by which Po, out to the scan's highest b, is lower there.
    centre, radii : tuple of three floats
        In the template's mm. By default they hold the left corticospinal tract, from the internal
        capsule to the centrum semiovale.
    """

    po_fall: float = 0.0
    centre: tuple[float, float, float] = (-25.0, -19.0, 22.0)
    radii: tuple[float, float, float] = (8.0, 14.0, 22.0)

    def __post_init__(self) -> None:
        if not 0 <= self.po_fall < 1:
            raise ValueError("a lesion's fall of Po must be a share from 0 to under 1.")

    def share(self, points: np.ndarray) -> np.ndarray:
        """Return the lesion's share of the white matter at (3, n) points of the template."""
        reach = np.linalg.norm((points.T - self.centre) / self.radii, axis=1)
        share = np.clip((1 - reach) * min(self.radii) / _LESION_EDGE + 0.5, 0, 1)
        return (share * bool(self.po_fall)).astype(np.float32)

    def tissue(self, white: Tissue, b_max: float) -> Tissue:
        if not self.po_fall:
            return white
        goal = (1 - self.po_fall) * white.po(b_max)
        if white.slowed(1e-4).po(b_max) > goal:
            raise ValueError(f"no faster diffusion lowers this tissue's Po by {self.po_fall:.0%}.")
        return white.slowed(brentq(lambda factor: white.slowed(factor).po(b_max) - goal, 1e-4, 1))
