"""Label images that users supply, and the regions of any label image."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from hydiprep.anatomy.labels import naming
from hydiprep.anatomy.labels.naming import Label
from hydiprep.errors import InputError
from hydiprep.io.volumes import content_digest, read_volume
from hydiprep.numerics.grid import transform_points
from hydiprep.numerics.sampling import sample_nearest

_ROUNDING_ERROR = 1e-3  # A label that is stored as a scaled number may be this far from whole.
_LARGEST_LABEL = 2**31 - 1  # The label images of the results hold 32-bit integers.
_POINTS_FOR_SPACING = 500  # enough to measure the scan's voxel size
# No point in a cubic grid is further from a node than √3/2 = 0.87 of the spacing.
_WITHIN_GRID = 0.9


class LabelImage:
    """A label image with its table.

    Attributes
    ----------
    labels : list of Label
        Those that the image holds, in the order of the table. The table may list many more.
    table : Path or None
    listed : list of Label
        Every row of the table.
    unnamed : list of int
        The values that the table does not list.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        values, self.grid = read_volume(path, np.float64)
        if naming.is_mask(path):
            # A mask may hold probabilities, or 255 for its inside.
            values = (values >= min(0.5, values.max() or 1)).astype(float)
        present = np.unique(values[values != 0])
        is_whole = np.abs(present - np.rint(present)) <= _ROUNDING_ERROR
        odd = present[~is_whole | (present < 0) | (present > _LARGEST_LABEL)]
        if len(odd):
            raise InputError(
                path,
                f"holds values such as {odd[0]:.6g}, but labels are whole numbers from 0 to 2³¹."
                " If it was resampled, do that again with the nearest neighbour.",
            )
        self._values = np.rint(values).astype(np.int32)
        numbers = set(np.rint(present).astype(int).tolist()) - {0}

        self.table = naming.find_label_table(path)
        if self.table:
            self.listed = naming.read_all_labels(self.table, numbers)
        else:
            self.listed = naming.implied_labels(path, numbers)
        self.unnamed = sorted(numbers - {label.value for label in self.listed})
        self.labels = [label for label in self.listed if label.value in numbers]
        self.labels += [naming.label_named(own, f"label{own}", None) for own in self.unnamed]

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the labels at world points."""
        return sample_nearest(self._values, self.grid.voxels_at(points))

    @property
    def share_between(self) -> float:
        """Of the voxels at borders, the share whose number lies between those on either side."""
        borders = between = 0
        for axis in range(3):
            rows = np.moveaxis(self._values, axis, 0)[:, ::2]
            at_border = np.abs(rows[2:] - rows[:-2]) > 2
            before, own, after = (part[at_border] for part in (rows[:-2], rows[1:-1], rows[2:]))
            borders += len(own)
            between += int(np.sum(np.sign(own - before) * np.sign(after - own) > 0))
        return between / max(borders, 1)

    @property
    def digest(self) -> str:
        """A hash of the labels' places and names."""
        return content_digest(self._values, self.grid, sorted(self.labels))

    @cached_property
    def voxels(self) -> tuple[np.ndarray, np.ndarray]:
        """The label of each voxel that has one, and its world position (3 × voxels)."""
        indices = np.nonzero(self._values)
        return self._values[indices], transform_points(self.grid.affine, np.array(indices))

    def mean_by_label(self, values: np.ndarray) -> dict[int, float]:
        """Return each label's mean of values that are given for its `voxels`."""
        numbers, rows, counts = self._index
        means = np.bincount(rows, values, len(numbers)) / counts
        return dict(zip(numbers.tolist(), means.tolist(), strict=True))

    @cached_property
    def _index(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return np.unique(self.voxels[0], return_inverse=True, return_counts=True)

    def coverage(self, is_covered: Callable[[np.ndarray], np.ndarray]) -> dict[str, list[float]]:
        """Return each label's volume in mm³ and its share that passes a test of world points."""
        shares = self.mean_by_label(is_covered(self.voxels[1]))
        volumes = self._index[2] * self.grid.zooms.prod()
        return {
            str(value): [round(volume, 3), round(share, 3)]
            for (value, share), volume in zip(shares.items(), volumes.tolist(), strict=True)
        }

    def lost_between_voxels(self, found: np.ndarray, points: np.ndarray) -> set[int]:
        """Return the labels that lie inside a scan, but between its voxels' centres.

        Parameters
        ----------
        found : (n,) array
            The labels at the points.
        points : (3, n) array
            A scan's voxels in the image's world, at least two.
        """
        labels, positions = self.voxels
        is_lost = ~np.isin(labels, np.unique(found))
        if not is_lost.any():
            return set()
        tree = KDTree(points.T)
        probes = points.T[:: 1 + len(found) // _POINTS_FOR_SPACING]
        distances, _ = tree.query(probes, 2)  # The nearest point is the probe itself.
        reach = _WITHIN_GRID * np.median(distances[:, 1])

        in_scan = np.zeros(len(labels), bool)
        distances, _ = tree.query(positions[:, is_lost].T, distance_upper_bound=reach)
        in_scan[is_lost] = np.isfinite(distances)
        return {value for value, share in self.mean_by_label(in_scan).items() if share > 0.5}


def regions_of(image: np.ndarray, labels: Sequence[Label]) -> Iterator[tuple[str, str, np.ndarray]]:
    """Yield a region, a hemisphere and their voxels: each side, and then both sides together."""
    for region in dict.fromkeys(label.region for label in labels):
        of_region = [label for label in labels if label.region == region]
        for side in ("L", "R", "both"):
            values = [label.value for label in of_region if side in (label.hemisphere, "both")]
            if values:
                yield region, side, np.isin(image, values)
