"""The nine regions of Wu and Alexander 2007, placed without drawing.

``regions.tsv`` gives each as a capsule in the right hemisphere of MNI space: all that lies within
``radius`` mm of a line segment. ``rise`` sweeps it that many mm up and down, so that a thin upright
sheet cannot fall between thick slices. The definitions are model-labelled, not an anatomist's.

A capsule is narrow enough to lie within its structure, so it is not trimmed to the voxels that
look healthy: that would drop a lesion from the very mean that should show it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
from scipy import ndimage

from hydiprep.anatomy.labels.images import Label
from hydiprep.anatomy.registration.icbm import tissue_probabilities
from hydiprep.findings import finding
from hydiprep.io.tables import read_own_table
from hydiprep.numerics.sampling import inside, sample_nearest

# The noise floor lowers the MD of CSF as b rises, so the scan's own CSF sets the scale.
_CSF_PERCENTILE = 90  # of MD in the template's CSF; partial volumes fill the lower ranks
_CSF_MD_SHARE = 0.85  # of that MD; tissue stays below it even when oedema doubles its own
_CSF_MD_RATIO = 2.2  # times the brain's median MD at least, for a slab that has no pure CSF
_CSF_FA = 0.25  # the most that noise gives CSF; swollen white matter often keeps more
# A few voxels at a region's edge come and go with the grid, and deserve no warning.
_MOST_UNSEEN, _MOST_VENTRICLE = 1 / 3, 1 / 4


@dataclass(frozen=True, eq=False)
class _Capsule:
    region: str
    start: np.ndarray
    end: np.ndarray
    radius: float
    rise: float

    def distance(self, points: np.ndarray, limit: float) -> np.ndarray:
        """Return the mm from either side's capsule: negative inside, and at most ``limit``."""
        x, y, z = points
        mirrored, near = (np.abs(x), y, z), np.ones(x.shape, bool)
        for coordinate, ends in zip(mirrored, self.corners("R", limit), strict=True):
            near &= (coordinate >= ends.min()) & (coordinate <= ends.max())
        distance = np.full(x.shape, limit, np.float32)
        distance[near] = self._from_axis(np.column_stack([c[near] for c in mirrored])) - self.radius
        return np.minimum(distance, limit)

    def _from_axis(self, rows: np.ndarray) -> np.ndarray:
        offsets, axis = rows - self.start, self.end - self.start
        along = np.clip(offsets @ axis / (axis @ axis), 0, 1)
        across = np.abs(offsets - np.outer(along, axis)) - [0, 0, self.rise]
        return np.linalg.norm(np.maximum(across, 0), axis=1)

    def corners(self, hemisphere: str, margin: float) -> np.ndarray:
        """Return 3 × 8: a box around one side's capsule."""
        reach = self.radius + self.rise + margin
        low = np.minimum(self.start, self.end) - reach
        high = np.maximum(self.start, self.end) + reach
        corners = np.array(list(product(*zip(low, high, strict=True))))
        return (corners * [-1 if hemisphere == "L" else 1, 1, 1]).T

    def holds(self, points: np.ndarray, hemisphere: str) -> np.ndarray:
        """Return which points lie in one side's capsule."""
        return (self.distance(points, 0) < 0) & ((points[0] < 0) == (hemisphere == "L"))


def definitions() -> list[dict[str, str]]:
    """Return the rows of ``regions.tsv``."""
    return read_own_table(Path(__file__).with_name("regions.tsv"))


def region_key() -> str:
    """Spell out the regions' short names."""
    return " ".join(f"{row['region']}: {row['description'].lower()}." for row in definitions())


def distance_to_regions(template_points: np.ndarray, limit: float) -> dict[str, np.ndarray]:
    """Return how far points are from each region, on either side.

    Parameters
    ----------
    template_points : array (3, ...)
        Positions in MNI mm.
    limit : float
        Greater distances are not worked out, and are given as this.

    Returns
    -------
    dict of array (...)
        By region, in mm, and negative inside a region.
    """
    return {capsule.region: capsule.distance(template_points, limit) for capsule in _capsules()}


def place_regions(
    template_points: np.ndarray, mask: np.ndarray, fa: np.ndarray, md: np.ndarray
) -> tuple[np.ndarray, list[Label]]:
    """Label the voxels of the brain that lie in each region, apart from a ventricle and its rim.

    Parameters
    ----------
    template_points : array (3, x, y, z)
        Each voxel's position in MNI mm.
    mask : bool array (x, y, z)
        The brain.
    fa, md : array (x, y, z)
        Fractional anisotropy, and mean diffusivity in any unit. They serve only to find pure CSF
        that is continuous with the template's.

    Returns
    -------
    image : int16 array (x, y, z)
        The labels' values, and 0 elsewhere.
    labels : list of Label
        The left and the right side of each region, empty or not.
    """
    image, labels = np.zeros(mask.shape, np.int16), []
    for label, capsule in _sides():
        image[capsule.holds(template_points, label.hemisphere)] = label.value
        labels.append(label)
    # The voxels next to a ventricle are partly CSF, and go whatever their own values.
    image *= mask & ~ndimage.binary_dilation(_ventricles(template_points, mask, fa, md))
    return image, labels


def left_out(
    template_points: np.ndarray, mask: np.ndarray, image: np.ndarray
) -> dict[str, dict[str, float]]:
    """Return how much of each region is missing from a label image, and why.

    Parameters
    ----------
    template_points, mask : array
        As given to `place_regions`.
    image : array (x, y, z)
        As it returned.

    Returns
    -------
    dict
        By label, such as ``PLIC_L``: the shares ``OutsideFieldOfView``, ``OutsideMask`` and
        ``Ventricle`` (with its rim) of the whole region, and the number of ``VoxelsKept``.
    """
    field, report = _ExtendedField(template_points), {}
    for label, capsule in _sides():
        seen = capsule.holds(template_points, label.hemisphere)
        kept = int(np.sum(image == label.value))
        beyond = field.beyond_grid(capsule.corners(label.hemisphere, field.largest_bend))
        counts = {
            "OutsideFieldOfView": np.sum(capsule.holds(beyond, label.hemisphere)),
            "OutsideMask": np.sum(seen & ~mask),
            "Ventricle": np.sum(seen & mask) - kept,
        }
        whole = max(kept + sum(counts.values()), 1)
        shares = {reason: round(float(count / whole), 3) for reason, count in counts.items()}
        report[label.name] = shares | {"VoxelsKept": kept}
    return report


def region_warnings(report: dict[str, dict[str, float]]) -> list[str]:
    """Return a sentence for each kind of loss that could make a region's figures mislead.

    Parameters
    ----------
    report : dict
        From `left_out`.

    Returns
    -------
    list of str
        A region wholly beyond the field of view has no figures, and so gets no warning.
    """
    partial, fluid, empty = [], [], []
    for name, row in report.items():
        unseen = row["OutsideFieldOfView"] + row["OutsideMask"]
        if unseen > _MOST_UNSEEN and (row["VoxelsKept"] or row["OutsideMask"] > _MOST_UNSEEN):
            partial.append(f"{name} ({unseen:.0%})")
        # On a coarse grid, one voxel can be a third of a region.
        kept_share = 1 - unseen - row["Ventricle"]
        lost_one = row["Ventricle"] * row["VoxelsKept"] < 1.5 * kept_share
        if row["Ventricle"] > _MOST_VENTRICLE and not (lost_one and row["VoxelsKept"]):
            fluid.append(f"{name} ({row['Ventricle']:.0%})")
        if not (row["VoxelsKept"] or unseen or row["Ventricle"]):
            empty.append(name)
    warnings: list[str] = []
    if empty:
        warnings.append(finding("region-empty", regions=", ".join(empty)))
    if partial:
        warnings.append(finding("region-cut", regions=", ".join(partial)))
    if fluid:
        warnings.append(finding("region-near-ventricle", regions=", ".join(fluid)))
    return warnings


def _capsules() -> Iterator[_Capsule]:
    for row in definitions():
        start, end = (np.array([row[axis + end] for axis in "xyz"], np.float32) for end in "12")
        yield _Capsule(row["region"], start, end, float(row["radius"]), float(row["rise"]))


def _sides() -> Iterator[tuple[Label, _Capsule]]:
    for value, (capsule, side) in enumerate(product(_capsules(), "LR"), start=1):
        yield Label(value, f"{capsule.region}_{side}", capsule.region, side), capsule


def _ventricles(
    template_points: np.ndarray, mask: np.ndarray, fa: np.ndarray, md: np.ndarray
) -> np.ndarray:
    """Return pure CSF that reaches the template's. A cavity enclosed by tissue is a lesion."""
    grid, tissues = tissue_probabilities()
    expected = mask & (sample_nearest(tissues[..., 2], grid.voxels_at(template_points)) > 0.5)
    if not expected.any():
        return expected
    least = max(
        _CSF_MD_SHARE * np.percentile(md[expected], _CSF_PERCENTILE),
        _CSF_MD_RATIO * np.median(md[mask]),
    )
    fluid = mask & (md > least) & (fa < _CSF_FA)
    return ndimage.binary_propagation(fluid & expected, mask=fluid)


class _ExtendedField:
    """Template positions continued past the grid: an affine, and the bend at the nearest edge."""

    def __init__(self, template_points: np.ndarray) -> None:
        self._shape = template_points.shape[1:]
        voxels = np.indices(self._shape, np.float32).reshape(3, -1)
        design = np.vstack([voxels, np.ones(voxels.shape[1])])
        points = template_points.reshape(3, -1)
        self._matrix = points @ design.T @ np.linalg.pinv(design @ design.T)
        self._bend = (points - self._matrix @ design).reshape(template_points.shape)
        self.largest_bend = float(np.abs(self._bend).max())

    def beyond_grid(self, corners: np.ndarray) -> np.ndarray:
        """Return 3 × n positions of the voxels that the grid lacks to cover a box in MNI space."""
        linear, offset = self._matrix[:, :3], self._matrix[:, 3:]
        ends = np.linalg.pinv(linear) @ (corners - offset)
        spans = [np.arange(np.floor(e.min()), np.ceil(e.max()) + 1, dtype=np.int32) for e in ends]
        voxels = np.reshape(np.meshgrid(*spans), (3, -1))
        voxels = voxels[:, ~inside(voxels, self._shape)]
        i, j, k = np.clip(voxels, 0, np.array(self._shape)[:, None] - 1)
        return linear @ voxels + offset + self._bend[:, i, j, k]
