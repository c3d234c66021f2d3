"""Three tissue classes from Po, by a hidden Markov random field (Zhang, Brady and Smith 2001)."""

import numpy as np

from hydiprep.anatomy.segmentation.potts import PottsField
from hydiprep.errors import UsageError
from hydiprep.numerics import shapes

TISSUES = ("GM", "WM", "CSF")  # labels 1, 2 and 3, as BIDS has them
BY_RISING_PO = ("CSF", "GM", "WM")
# The ratio of Po in WM to Po in GM. An adult brain gives 1.25 at b = 3000, where three classes of
# Po label much of the cortex as WM. It gives 1.45 at b = 5000, where they do not. The protocol's b
# chooses the method, so that disease cannot.
LEAST_B_FOR_PO = 4400.0
# Under the first of these, three classes of Po follow the noise. Between the two, they are blended
# with the classes of anisotropy, so that a small change of the tissue makes no jump in the tables.
NO_PO_CONTRAST, LEAST_PO_CONTRAST = 1.25, 1.3

_RIM_VOXELS = 2  # the depth of the rim, which is partly air or bone
_FEW_VOXELS = 100  # An interior this small says too little, so the whole mask is used.
_DIM_S0 = 0.5  # of the median S0; a darker voxel of the rim is mostly not brain
_USUAL_PO_PERCENTILES = [1, 99.5]  # Po outside this range is clipped as an outlier.

_STARTING_PERCENTILES = [3, 45, 90]  # of Po: first guesses of the means of CSF, GM and WM
_PURE_CSF_PERCENTILE = 20  # of Po in that class, most of whose voxels are partly tissue
_COUPLING = 0.3  # the log-odds that one neighbour of the same class adds
_MOST_ITERATIONS = 60
_TOLERANCE = 1e-3  # The fit has converged when no mean moves by this many SDs.


def suppress_edge_voxels(po: np.ndarray, s0: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return Po without the outliers that would mislead a classification.

    Voxels at the mask's rim are partly air or bone. Their small S0 gives an erratic Po that would
    be taken for white matter, so it is lowered to the Po of CSF.
    """
    trusted, dim = find_rim(s0, mask)
    low, high = np.percentile(po[trusted], _USUAL_PO_PERCENTILES)
    cleaned = np.where(dim, low, np.clip(po, low, high))
    return cleaned.astype(np.float32) * mask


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
    interior = shapes.strip_rim(mask, _RIM_VOXELS)
    trusted = interior if interior.sum() > _FEW_VOXELS else mask
    is_dark = s0 < _DIM_S0 * np.median(s0[trusted])
    return trusted, ~interior & is_dark


def po_contrast(po: np.ndarray, probabilities: np.ndarray) -> float | None:
    """Measure how well Po can separate white from grey matter.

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
    grey = po[(probabilities[..., 0] > 0.5) & (po > 0)]
    white = po[(probabilities[..., 1] > 0.5) & (po > 0)]
    if len(grey) == 0 or len(white) == 0:
        return None
    return float(np.median(white) / np.median(grey))


def segment_tissues(
    po: np.ndarray, mask: np.ndarray, zooms: np.ndarray, *, guide: np.ndarray | None = None
) -> np.ndarray:
    """Segment Po into three classes, by expectation-maximisation with a mean-field Potts prior.

    The classes share one variance. With a variance of its own, grey matter would widen until it
    held the mixed voxels on both sides of it.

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
    means = _starting_means(values, None if guide is None else guide[mask])
    if not (np.diff(means) > 0).all():
        raise UsageError("Po has too little contrast to be separated into three tissues")
    variance = (means[2] - means[0]) ** 2 / 36  # At first, CSF and WM lie six SDs apart.
    field = PottsField(mask, zooms, _COUPLING)
    for _ in range(_MOST_ITERATIONS):
        log_likelihood = (values - means[:, None]) ** 2 / (-2 * variance)
        posterior = field.update(log_likelihood)

        previous_means = means
        class_sizes = np.maximum(posterior.sum(axis=1, dtype=float), 1e-9)
        means = posterior @ values.astype(float) / class_sizes
        if guide is not None:
            means[0] = previous_means[0]
        squared_deviations = (values - means[:, None]) ** 2
        variance = max(np.sum(posterior * squared_deviations) / len(values), 1e-12)
        if np.abs(means - previous_means).max() < _TOLERANCE * np.sqrt(variance):
            break
    bids_order = [BY_RISING_PO.index(name) for name in TISSUES]
    probabilities = np.zeros((*mask.shape, 3), np.float32)
    probabilities[mask] = posterior[bids_order].T
    return probabilities


def _starting_means(values: np.ndarray, guide: np.ndarray | None) -> np.ndarray:
    """Return a first guess of the mean Po in CSF, GM and WM."""
    if len(values) == 0:
        return np.zeros(3)
    means = np.percentile(values, _STARTING_PERCENTILES)
    if guide is not None:
        csf = values[guide[:, TISSUES.index("CSF")] > 0.5]
        means[0] = np.percentile(csf, _PURE_CSF_PERCENTILE) if len(csf) else 0
    return means
