"""The neighbouring-volume correlation (Yeh et al. 2019), which QSIPrep also reports."""

import numpy as np

from hydiprep.acquisition import Gradients


def neighbour_correlation(signal: np.ndarray, gradients: Gradients) -> float | None:
    """Return the mean correlation of each weighted volume with its nearest in q-space.

    Motion, lost slices and noise all lower it. So do a high b and a sparse scheme, so it compares
    only scans of one protocol.

    Parameters
    ----------
    signal : ndarray, shape (voxels, volumes)
        The voxels of the brain.
    gradients : Gradients

    Returns
    -------
    float or None
        None if no two weighted volumes vary.
    """
    weighted = np.flatnonzero(~gradients.is_b0)
    if len(weighted) < 2:
        return None
    q = (np.sqrt(gradients.bvals)[:, None] * gradients.bvecs)[weighted]
    # The signal is the same at q and at -q.
    distances = np.minimum(*(np.linalg.norm(q[:, None] - side, axis=2) for side in (q, -q)))
    np.fill_diagonal(distances, np.inf)
    correlations = []
    for pair in zip(weighted, weighted[distances.argmin(axis=1)], strict=True):
        first, second = (signal[:, volume] - signal[:, volume].mean(dtype=float) for volume in pair)
        spread = np.sqrt(float(first @ first) * float(second @ second))
        if spread > 0:
            correlations.append(float(first @ second) / spread)
    return float(np.mean(correlations)) if correlations else None
