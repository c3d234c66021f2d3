"""Finding shells among b-values that scanners round, scale and jitter."""

from dataclasses import dataclass

import numpy as np

_JITTER = 100.0  # s/mm², either way; a larger one would join shells that were meant to differ
_MAX_SHELLS = 12  # more clusters than this are shells only if each is well filled


@dataclass(frozen=True, eq=False)
class Shell:
    """Volumes of about one b-value.

    Parameters
    ----------
    b : float
        Their mean b-value, in s/mm².
    volumes : ndarray of int, shape (n,)
        Their indices in the series, counting from 0.

    Examples
    --------
    >>> from hydiprep.acquisition import Gradients
    >>> shell = Gradients([0, 990, 1000, 1010], [[0, 0, 0], *np.eye(3)]).shells[0]
    >>> shell.b, shell.volumes.tolist()
    (1000.0, [1, 2, 3])
    """

    b: float
    volumes: np.ndarray


def cluster_bvals(bvals: np.ndarray, tolerance: float | None = None) -> list[Shell]:
    """Group the weighted volumes, joining across the smallest gaps first.

    With a ``tolerance``, values that close to a common centre share a shell.
    """
    values = np.sort(bvals[bvals > 0])
    if not len(values):
        return []
    groups = np.split(values, np.flatnonzero(np.diff(values)) + 1)
    # Group i reaches from first[i] to last[i], in indices of the distinct values.
    first, last = list(range(len(groups))), list(range(len(groups)))
    for gap in np.argsort(np.diff([group[0] for group in groups]), kind="stable"):
        low, high = first[gap], last[gap + 1]
        if _belong_together(groups[low], groups[gap + 1], tolerance):
            groups[low] = np.concatenate([groups[low], groups[gap + 1]])
            groups[gap + 1] = values[:0]
            last[low], first[high] = high, low
    members = [np.flatnonzero((bvals >= g[0]) & (bvals <= g[-1])) for g in groups if len(g)]
    return [Shell(float(bvals[volumes].mean()), volumes) for volumes in members]


def _belong_together(low: np.ndarray, high: np.ndarray, tolerance: float | None) -> bool:
    width, gap = high[-1] - low[0], high[0] - low[-1]
    if tolerance is not None:
        return width <= 2 * tolerance
    # Two well-filled shells without jitter, such as b = 100 and 250, were meant to differ.
    if _is_crisp(low, gap) and _is_crisp(high, gap) and gap > np.clip(0.12 * low[-1], 30, _JITTER):
        return False
    return width <= max(2.6 * _JITTER, 0.06 * high[-1])


def _is_crisp(values: np.ndarray, gap: float) -> bool:
    # A few jittered values fall close together by chance, so a small group must be tighter.
    widest = max(10, gap / 6) if len(values) >= 6 else 10
    return len(values) >= 3 and values[-1] - values[0] <= widest


def are_shells(clusters: list[Shell], bvals: np.ndarray) -> bool:
    """Whether clusters are few, filled and apart, rather than slices of a continuum."""
    sizes = np.array([len(cluster.volumes) for cluster in clusters])
    ends = np.array([(bvals[c.volumes].min(), bvals[c.volumes].max()) for c in clusters])
    widths = ends[:, 1] - ends[:, 0]
    crowded = ends[1:, 0] - ends[:-1, 1] < np.minimum(widths[1:], widths[:-1]) / 2
    return bool(
        (len(clusters) <= _MAX_SHELLS or sizes.min() >= 12)
        and sizes[sizes < 3].sum() <= 0.1 * sizes.sum()
        and crowded.sum() <= len(crowded) / 4
    )
