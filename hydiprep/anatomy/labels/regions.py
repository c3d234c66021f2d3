"""The nine regions of Wu and Alexander 2007, placed automatically.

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

from hydiprep.anatomy.labels.naming import Label
from hydiprep.anatomy.registration.icbm import tissue_probabilities
from hydiprep.findings import Finding, finding
from hydiprep.io.tables import read_own_table
from hydiprep.numerics.sampling import inside, sample_nearest

# The noise floor lowers the MD of CSF as b rises, so the scan's own CSF sets the scale.
_CSF_PERCENTILE = 90  # of MD in the template's CSF; the lower values are partial volumes
_CSF_MD_SHARE = 0.85  # of that MD; tissue stays below it even when oedema doubles its MD
# A slab may hold no pure CSF, so CSF must also have this many times the brain's median MD.
_CSF_MD_RATIO = 2.2
_CSF_FA = 0.25  # the most that noise gives CSF; swollen white matter often keeps more

# A few voxels at a region's edge come and go with the grid. Only larger losses get a warning.
_MOST_UNSEEN = 1 / 3
_MOST_VENTRICLE = 1 / 4
_ABOUT_ONE_VOXEL = 1.5  # On a coarse grid, a single voxel can be a third of a region.


@dataclass(frozen=True, eq=False)
class _Capsule:
    """The shape of one region in the right hemisphere. The left one is its mirror image."""

    region: str
    start: np.ndarray
    end: np.ndarray
    radius: float
    rise: float

    def distance(self, points: np.ndarray, limit: float) -> np.ndarray:
        """Return the mm from either side's capsule: negative inside, and at most ``limit``."""
        x, y, z = points
        mirrored = (np.abs(x), y, z)
        in_box = np.ones(x.shape, bool)
        for coordinate, ends in zip(mirrored, self.corners("R", limit), strict=True):
            in_box &= (coordinate >= ends.min()) & (coordinate <= ends.max())
        nearby = np.column_stack([coordinate[in_box] for coordinate in mirrored])
        distance = np.full(x.shape, limit, np.float32)
        distance[in_box] = self._distance_from_axis(nearby) - self.radius
        return np.minimum(distance, limit)

    def _distance_from_axis(self, points: np.ndarray) -> np.ndarray:
        offsets = points - self.start
        axis = self.end - self.start
        along = np.clip(offsets @ axis / (axis @ axis), 0, 1)
        across = np.abs(offsets - np.outer(along, axis)) - [0, 0, self.rise]
        return np.linalg.norm(np.maximum(across, 0), axis=1)

    def corners(self, hemisphere: str, margin: float) -> np.ndarray:
        """Return the corners (3 × 8) of a box around one side's capsule."""
        reach = self.radius + self.rise + margin
        low = np.minimum(self.start, self.end) - reach
        high = np.maximum(self.start, self.end) + reach
        corners = np.array(list(product(*zip(low, high, strict=True))))
        x_sign = -1 if hemisphere == "L" else 1
        return (corners * [x_sign, 1, 1]).T

    def holds(self, points: np.ndarray, hemisphere: str) -> np.ndarray:
        """Return which points lie in one side's capsule."""
        is_left = points[0] < 0
        on_this_side = is_left if hemisphere == "L" else ~is_left
        return (self.distance(points, 0) < 0) & on_this_side


def definitions() -> list[dict[str, str]]:
    """Return the rows of ``regions.tsv``."""
    return read_own_table(Path(__file__).with_name("regions.tsv"))


def region_key() -> str:
    """Return a legend that explains the regions' short names."""
    return " ".join(f"{row['region']}: {row['description'].lower()}." for row in definitions())


def distance_to_regions(template_points: np.ndarray, limit: float) -> dict[str, np.ndarray]:
    """Return how far points are from each region, on either side.

    Parameters
    ----------
    template_points : array (3, ...)
        Positions in MNI mm.
    limit : float
        Greater distances are not computed, and are returned as this value.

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
    image = np.zeros(mask.shape, np.int16)
    labels = []
    for label, capsule in _sides():
        image[capsule.holds(template_points, label.hemisphere)] = label.value
        labels.append(label)
    # The voxels next to a ventricle are partly CSF, so they are removed whatever their values.
    near_ventricle = ndimage.binary_dilation(_ventricles(template_points, mask, fa, md))
    image *= mask & ~near_ventricle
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
        The label image that it returned.

    Returns
    -------
    dict
        By label, such as ``PLIC_L``: the shares ``OutsideFieldOfView``, ``OutsideMask`` and
        ``Ventricle`` (with its rim) of the whole region, and the number of ``VoxelsKept``.
    """
    field = _ExtendedField(template_points)
    report = {}
    for label, capsule in _sides():
        seen = capsule.holds(template_points, label.hemisphere)
        kept = int(np.sum(image == label.value))
        beyond = field.beyond_grid(capsule.corners(label.hemisphere, field.largest_warp))
        counts = {
            "OutsideFieldOfView": np.sum(capsule.holds(beyond, label.hemisphere)),
            "OutsideMask": np.sum(seen & ~mask),
            "Ventricle": np.sum(seen & mask) - kept,
        }
        whole = max(kept + sum(counts.values()), 1)
        shares = {reason: round(float(count / whole), 3) for reason, count in counts.items()}
        report[label.name] = shares | {"VoxelsKept": kept}
    return report


def region_warnings(report: dict[str, dict[str, float]]) -> list[Finding]:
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
        in_ventricle = row["Ventricle"]
        n_kept = row["VoxelsKept"]
        if unseen > _MOST_UNSEEN and (n_kept or row["OutsideMask"] > _MOST_UNSEEN):
            partial.append(f"{name} ({unseen:.0%})")
        kept_share = 1 - unseen - in_ventricle
        lost_one_voxel = n_kept > 0 and in_ventricle * n_kept < _ABOUT_ONE_VOXEL * kept_share
        if in_ventricle > _MOST_VENTRICLE and not lost_one_voxel:
            fluid.append(f"{name} ({in_ventricle:.0%})")
        if not (n_kept or unseen or in_ventricle):
            empty.append(name)

    warnings: list[Finding] = []
    if empty:
        warnings.append(finding("region-empty", regions=", ".join(empty)))
    if partial:
        warnings.append(finding("region-cut", regions=", ".join(partial)))
    if fluid:
        warnings.append(finding("region-near-ventricle", regions=", ".join(fluid)))
    return warnings


def _capsules() -> Iterator[_Capsule]:
    for row in definitions():
        start = np.array([row["x1"], row["y1"], row["z1"]], np.float32)
        end = np.array([row["x2"], row["y2"], row["z2"]], np.float32)
        yield _Capsule(row["region"], start, end, float(row["radius"]), float(row["rise"]))


def _sides() -> Iterator[tuple[Label, _Capsule]]:
    for value, (capsule, side) in enumerate(product(_capsules(), "LR"), start=1):
        yield Label(value, f"{capsule.region}_{side}", capsule.region, side), capsule


def _ventricles(
    template_points: np.ndarray, mask: np.ndarray, fa: np.ndarray, md: np.ndarray
) -> np.ndarray:
    """Return the pure CSF that is connected to the template's. An enclosed cavity is a lesion."""
    grid, tissues = tissue_probabilities()
    template_csf = sample_nearest(tissues[..., 2], grid.voxels_at(template_points))
    expected = mask & (template_csf > 0.5)
    if not expected.any():
        return expected
    least_md = max(
        _CSF_MD_SHARE * np.percentile(md[expected], _CSF_PERCENTILE),
        _CSF_MD_RATIO * np.median(md[mask]),
    )
    fluid = mask & (md > least_md) & (fa < _CSF_FA)
    return ndimage.binary_propagation(fluid & expected, mask=fluid)


class _ExtendedField:
    """Template positions, extrapolated beyond the scan's grid.

    A position there is the best-fitting affine plus the warp at the nearest voxel of the grid.
    """

    def __init__(self, template_points: np.ndarray) -> None:
        self._shape = template_points.shape[1:]
        voxels = np.indices(self._shape, np.float32).reshape(3, -1)
        design = np.vstack([voxels, np.ones(voxels.shape[1])])
        points = template_points.reshape(3, -1)
        self._matrix = points @ design.T @ np.linalg.pinv(design @ design.T)
        self._warp = (points - self._matrix @ design).reshape(template_points.shape)
        self.largest_warp = float(np.abs(self._warp).max())

    def beyond_grid(self, corners: np.ndarray) -> np.ndarray:
        """Return 3 × n positions of the voxels that the grid lacks to cover a box in MNI space."""
        linear, offset = self._matrix[:, :3], self._matrix[:, 3:]
        corner_voxels = np.linalg.pinv(linear) @ (corners - offset)
        spans = []
        for along_axis in corner_voxels:
            first, last = np.floor(along_axis.min()), np.ceil(along_axis.max())
            spans.append(np.arange(first, last + 1, dtype=np.int32))
        voxels = np.reshape(np.meshgrid(*spans), (3, -1))
        voxels = voxels[:, ~inside(voxels, self._shape)]
        i, j, k = np.clip(voxels, 0, np.array(self._shape)[:, None] - 1)
        return linear @ voxels + offset + self._warp[:, i, j, k]
