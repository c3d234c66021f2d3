"""Three tissue classes from Po, by a hidden Markov random field (Zhang, Brady and Smith 2001)."""

import numpy as np

from hydiprep.anatomy.segmentation.potts import PottsField
from hydiprep.errors import UsageError
from hydiprep.numerics import shapes

TISSUES = ("GM", "WM", "CSF")  # labels 1, 2 and 3, as BIDS has them
BY_RISING_PO = ("CSF", "GM", "WM")
# Of Po in WM to Po in GM. An adult brain gives 1.25 at b = 3000, where three classes of Po call
# much of the cortex WM, and 1.45 at b = 5000, where they do not. Few protocols end in between.
LEAST_PO_CONTRAST = 1.35
_PURE_CSF_PERCENTILE = 20  # of Po in that class, most of whose voxels are partly tissue
_COUPLING = 0.3  # the log-odds that one neighbour of the same class adds


def suppress_edge_voxels(po: np.ndarray, s0: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return Po as it should be classified.

    Voxels at the mask's rim are partly air or bone. Their small S0 gives a wild Po that would pass
    for white matter, so it is brought down to that of CSF.
    """
    trusted, dim = find_rim(s0, mask)
    low, high = np.percentile(po[trusted], [1, 99.5])
    return np.where(dim, low, np.clip(po, low, high)).astype(np.float32) * mask


def find_rim(s0: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the voxels whose ratios to S0 can be trusted, and those whose ratios cannot.

    Parameters
    ----------
    s0, mask : (x, y, z) arrays
        The unweighted signal, and the brain.

    Returns
    -------
    trusted : (x, y, z) bool array
        The mask without its rim, or all of a mask that is too small to lose one.
    dim : (x, y, z) bool array
        Voxels outside the mask's interior that have under half of the usual S0.
    """
    interior = shapes.strip_rim(mask, 2)
    trusted = interior if interior.sum() > 100 else mask
    return trusted, ~interior & (s0 < 0.5 * np.median(s0[trusted]))


def po_contrast(po: np.ndarray, probabilities: np.ndarray) -> float | None:
    """Measure how well Po can part white from grey matter.

    Parameters
    ----------
    po : (x, y, z) array
        Po, in any unit.
    probabilities : (x, y, z, 3) array
        GM, WM and CSF, found without Po.

    Returns
    -------
    float or None
        The median Po of WM over that of GM, to compare with `LEAST_PO_CONTRAST`. None if there is
        no Po in one of them.
    """
    grey, white = (po[(probabilities[..., index] > 0.5) & (po > 0)] for index in (0, 1))
    return float(np.median(white) / np.median(grey)) if len(grey) and len(white) else None


def segment_tissues(
    po: np.ndarray, mask: np.ndarray, zooms: np.ndarray, *, guide: np.ndarray | None = None
) -> np.ndarray:
    """Part Po into three classes, by expectation-maximisation with a mean-field Potts prior.

    The classes share one variance: with one each, grey matter widens to swallow the mixed voxels
    on both sides of it.

    Parameters
    ----------
    po : (x, y, z) array
        In any unit.
    mask : (x, y, z) bool array
        The brain.
    zooms : (3,) array
        The voxel size in mm.
    guide : (x, y, z, 3) array, optional
        GM, WM and CSF, found without Po. They fix the mean of CSF. In a blurred image it would
        otherwise rise until the class held the cortex, and "GM" the border of the white matter.

    Returns
    -------
    (x, y, z, 3) array
        The probabilities of GM, WM and CSF; zero outside the mask.

    Examples
    --------
    Po is lowest in CSF (index 2), higher in GM (0), and highest in WM (1):

    >>> po = np.array([0.01, 0.01, 0.05, 0.05, 0.1, 0.1]).reshape(6, 1, 1)
    >>> segment_tissues(po, po > 0, np.ones(3)).argmax(axis=3).ravel().tolist()
    [2, 2, 0, 0, 1, 1]
    """
    values = po[mask].astype(np.float32)
    means = np.percentile(values, [3, 45, 90]) if len(values) else np.zeros(3)
    if guide is not None and len(values):
        fluid = values[guide[mask][:, TISSUES.index("CSF")] > 0.5]
        means[0] = np.percentile(fluid, _PURE_CSF_PERCENTILE) if len(fluid) else 0
    if not (np.diff(means) > 0).all():
        raise UsageError("Po has too little contrast to be parted into three tissues")
    variance = (means[2] - means[0]) ** 2 / 36
    field = PottsField(mask, zooms, _COUPLING)
    for _ in range(60):
        posterior = field.update((values - means[:, None]) ** 2 / (-2 * variance))
        before = means
        means = (
            posterior @ values.astype(float) / np.maximum(posterior.sum(axis=1, dtype=float), 1e-9)
        )
        if guide is not None:
            means[0] = before[0]
        variance = max(np.sum(posterior * (values - means[:, None]) ** 2) / len(values), 1e-12)
        if np.abs(means - before).max() < 1e-3 * np.sqrt(variance):
            break
    probabilities = np.zeros((*mask.shape, 3), np.float32)
    probabilities[mask] = posterior[[BY_RISING_PO.index(name) for name in TISSUES]].T
    return probabilities
