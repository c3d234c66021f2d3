"""What the two estimators of the displacement distribution share."""

from typing import Any

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.models.spec import DIFFUSIVITY, RATIO, Maps, Output, too_few_directions

# Po is the share of spins in one cell of the paper's lattice: 9 nodes, q_max/5 apart.
LATTICE_WIDTH = 1.8
_BMAX_SLACK = 1.03  # A nominal b = 6000 shell may be written as 5950.
_LEAST_DIRECTIONS = 15  # as many as there are spherical harmonics up to order 4

OUTPUTS = (
    Output("po", RATIO, "Zero-displacement probability, rtop / (1.8 q_max)^3; depends on PoBMax"),
    Output("rtop", "mm^-3", "Return-to-origin probability density", needs_timing=True),
    Output("msd", "mm^2", "Mean squared displacement", needs_timing=True),
    Output("md", DIFFUSIVITY, "Mean diffusivity, msd / 6τ"),
)


def displacement_maps(po: np.ndarray, md: np.ndarray, gradients: Gradients, b_cut: float) -> Maps:
    """Return Po and MD, and their forms with physical units where the timing is known."""
    po = np.clip(po, 0, 1)  # Noise exceeds these limits only where S0 is nearly zero.
    maps = {"po": po, "md": md}
    if gradients.timing:
        maps["rtop"] = po * (LATTICE_WIDTH * gradients.timing.q(b_cut)) ** 3
        maps["msd"] = md * 6 * gradients.timing.tau
    return maps


def unmet_requirement(gradients: Gradients, least_shells: int, po_bmax: float | None) -> str | None:
    """Return why the protocol cannot give Po, or None if it can."""
    if len(gradients.clusters) < least_shells:
        return f"it needs {least_shells} shells, and there is only {len(gradients.clusters)}"
    if po_bmax and po_bmax > _BMAX_SLACK * gradients.b_max:
        return f"--po-bmax {po_bmax:g} lies beyond the highest b, {gradients.b_max:.0f}"
    if po_bmax and po_bmax * _BMAX_SLACK < gradients.clusters[0].b:
        return f"--po-bmax {po_bmax:g} lies below the lowest b, {gradients.clusters[0].b:.0f}"
    return too_few_directions(gradients, _LEAST_DIRECTIONS)


def details(gradients: Gradients, po_bmax: float | None, noise_floor: str) -> dict[str, Any]:
    """Return the parameters that the sidecars record."""
    return {
        "BMax": round(gradients.b_max),
        "PoBMax": round(po_bmax or gradients.b_max),
        "NoiseFloor": noise_floor,
    }
