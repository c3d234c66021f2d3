"""Where each point of the head lies in each volume, and the one resampling that undoes it all."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hydiprep.io.series import VolumeFilter
from hydiprep.numerics.grid import Grid, transform_points
from hydiprep.numerics.sampling import sample_cubic, sample_linear
from hydiprep.preproc.series import correct_volumes, require_series


def phase_vector(direction: str | None, readout_time: float | None = None) -> np.ndarray:
    """Return how far an off-resonance field displaces the image, for a phase-encoding direction.

    Parameters
    ----------
    direction : str or None
        BIDS's ``PhaseEncodingDirection``, such as ``j-``. None gives a zero vector.
    readout_time : float, optional
        BIDS's ``TotalReadoutTime``, in seconds. Without it, 1 is used: a field that is estimated
        with the result is then in voxels, and not in Hz.

    Returns
    -------
    ndarray, shape (3,)
        The displacement along each voxel axis, in voxels per Hz.

    Examples
    --------
    >>> phase_vector("j-", 0.05).tolist()
    [0.0, -0.05, 0.0]
    """
    vector = np.zeros(3)
    if direction:
        vector["ijk".index(direction[0])] = (readout_time or 1) * (-1 if "-" in direction else 1)
    return vector


def slice_axis(grid: Grid, metadata: Mapping[str, Any]) -> int:
    """Return the axis across the slices: as stated, or else the one unlike the other two."""
    stated = str(metadata.get("SliceEncodingDirection", ""))[:1]
    if stated in ("i", "j", "k"):
        return "ijk".index(stated)
    phase = str(metadata.get("PhaseEncodingDirection") or metadata.get("PhaseEncodingAxis"))[:1]
    candidates = [axis for axis in (2, 1, 0) if "ijk"[axis] != phase]
    thickness = np.round(grid.zooms / grid.zooms.max(), 2)
    return max(
        candidates,
        key=lambda axis: (thickness[axis], -round(np.log2(grid.shape[axis] / min(grid.shape)) * 4)),
    )


class Fields(NamedTuple):
    """The fields of runs that were shimmed apart, and the number of each volume's."""

    maps: Sequence[np.ndarray]
    of_volume: np.ndarray


Field = np.ndarray | Fields | None


def _maps(field: Field) -> Sequence[np.ndarray]:
    if field is None:
        return ()
    if isinstance(field, Fields):
        return field.maps
    return (field,)


@dataclass(frozen=True, eq=False)
class Geometry:
    """Where each point of the head lies in each volume.

    A point x of the first b0, undistorted, is found in volume k at ``matrices[k]`` · x. From there
    the off-resonance field at x and the second-order eddy currents displace it along the phase
    axis. `Motion.geometry` makes one from estimated motion.

    Parameters
    ----------
    grid : Grid
        That of the series.
    matrices : ndarray, shape (volumes, 4, 4)
        Motion and linear eddy currents, from world mm to world mm.
    phase : ndarray, shape (volumes, 3)
        Each volume's `phase_vector`, in voxels per Hz.
    field : ndarray, shape (x, y, z), or Fields, optional
        The off-resonance field in Hz. `Fields` holds several, for runs with different shims.
    bends : ndarray, shape (volumes, 4, 4), optional
        Second-order eddy currents. They displace x by (x, 1) · ``bends[k]`` · (x, 1) mm.

    Examples
    --------
    The head moved by 4 mm along x, which is two voxels:

    >>> grid, moved = Grid((8, 8, 8), np.diag([2.0, 2.0, 2.0, 1.0])), np.eye(4)
    >>> moved[0, 3] = 4
    >>> geometry = Geometry(grid, moved[None], phase=np.zeros((1, 3)))
    >>> geometry.invert(0, np.array([5.0, 1.0, 1.0])).tolist()
    [3.0, 1.0, 1.0]
    """

    grid: Grid
    matrices: np.ndarray
    phase: np.ndarray
    field: Field = None
    bends: np.ndarray | None = None

    def field_number(self, volume: int) -> int:
        """Return the index of a volume's field in `Fields`, or 0 if there are not several."""
        return int(self.field.of_volume[volume]) if isinstance(self.field, Fields) else 0

    def voxel_matrix(self, volume: int) -> np.ndarray:
        """Return a volume's 4 × 4 matrix as one from voxels to voxels."""
        return np.linalg.solve(self.grid.affine, self.matrices[volume] @ self.grid.affine)

    def invert(self, volume: int, voxels: np.ndarray) -> np.ndarray:
        """Return the points of the head that lie at these voxels of a volume."""
        inverse = np.linalg.inv(self.voxel_matrix(volume))
        points = transform_points(inverse, voxels)
        if self.field is None and self.bends is None:
            return points
        for _ in range(4):
            displacement = self.bend(volume, points)
            if self.field is not None:
                field = _maps(self.field)[self.field_number(volume)]
                displacement += np.outer(self.phase[volume], sample_linear(field, points))
            points = (points + transform_points(inverse, voxels - displacement)) / 2
        return points

    def bend(self, volume: int, points: np.ndarray) -> np.ndarray | float:
        """Return the second-order displacement of points of the head, both in voxels."""
        if self.bends is None or not self.bends[volume].any():
            return 0.0
        form, axis = self._bend_in_voxels(volume)
        shift = np.sum(points * (form[:3, :3] @ points + 2 * form[:3, 3:]), axis=0) + form[3, 3]
        return np.outer(axis, shift)

    def bend_slope(self, volume: int, points: np.ndarray) -> np.ndarray | float:
        """Return the change of that displacement along its own axis."""
        if self.bends is None or not self.bends[volume].any():
            return 0.0
        form, axis = self._bend_in_voxels(volume)
        return 2 * axis @ form[:3, :3] @ points + 2 * axis @ form[:3, 3]

    def _bend_in_voxels(self, volume: int) -> tuple[np.ndarray, np.ndarray]:
        assert self.bends is not None
        form = self.grid.affine.T @ self.bends[volume] @ self.grid.affine
        axis = np.sign(self.phase[volume]) / self.grid.zooms
        return form.astype(np.float32), axis.astype(np.float32)


class Probe:
    """Points of the head, in voxel coordinates, to be followed through the volumes."""

    def __init__(self, points: np.ndarray, field: Field) -> None:
        self.points = points.astype(np.float32)
        self._fields = [sample_linear(own, self.points) for own in _maps(field)]
        self._slopes = [
            np.array([sample_linear(slope, self.points) for slope in np.gradient(own)])
            for own in _maps(field)
        ]

    def locate(self, geometry: Geometry, volume: int) -> np.ndarray:
        voxels = transform_points(geometry.voxel_matrix(volume), self.points)
        if geometry.bends is not None:
            voxels += geometry.bend(volume, self.points)
        if self._fields:
            field = self._fields[geometry.field_number(volume)]
            voxels += np.outer(geometry.phase[volume].astype(np.float32), field)
        return voxels

    def stretch(self, geometry: Geometry, volume: int) -> np.ndarray | np.float32:
        """Return the Jacobian: how much the volume spreads out the signal of each point."""
        eddy = np.float32(np.linalg.det(geometry.matrices[volume]))
        eddy = eddy + geometry.bend_slope(volume, self.points)
        if not self._fields:
            return eddy
        slope = self._slopes[geometry.field_number(volume)]
        return np.maximum(eddy + geometry.phase[volume].astype(np.float32) @ slope, 0.05)


def mean_stretch(geometry: Geometry) -> np.ndarray | float:
    """Return the Jacobian, averaged over volumes: what modulation does to the noise floor."""
    if geometry.field is None:
        return 1.0
    numbers = np.array(list(map(geometry.field_number, range(len(geometry.phase)))))
    changes = (
        np.tensordot(geometry.phase[numbers == k].sum(axis=0) / len(numbers), np.gradient(own), 1)
        for k, own in enumerate(_maps(geometry.field))
    )
    return np.maximum(1 + sum(changes), 0.05)


def resample(
    series: np.ndarray,
    geometry: Geometry,
    region: np.ndarray | None = None,
    *,
    signed: bool = False,
) -> np.ndarray:
    """Undo motion, eddy currents and distortion in one cubic interpolation.

    Values are multiplied by the Jacobian. What moved out of the field of view takes the edge's
    value. The gradients are not turned here: see `Motion.rotate`.

    Parameters
    ----------
    series : ndarray, shape (x, y, z, volumes)
    geometry : Geometry
        With a matrix for each volume.
    region : ndarray of bool, shape (x, y, z), optional
        The voxels to correct; the others are copied as they are. By default, all are corrected.
    signed : bool
        Keep the values that are below zero after the interpolation. Real-valued data need this,
        because setting them to zero would give a noise floor.

    Returns
    -------
    ndarray of float32, shape (x, y, z, volumes)
        The corrected series, on the same grid and in the same units.
    """
    require_series(series, region)
    where = np.ones(series.shape[:3], bool) if region is None else region
    result = np.empty(series.shape, np.float32, order="F")
    return correct_volumes(resampling_filter(geometry, where, signed), series, result)


def resampling_filter(geometry: Geometry, region: np.ndarray, signed: bool) -> VolumeFilter:
    """Return what `resample` does to each volume."""
    probe = Probe(np.array(np.nonzero(region.T))[::-1], geometry.field)
    stored = np.flatnonzero(region.T)

    def correct(volume: np.ndarray, index: int) -> np.ndarray:
        values = sample_cubic(volume, probe.locate(geometry, index))
        values = values if signed else np.maximum(values, 0)
        result = np.array(volume, np.float32, order="F")
        result.ravel("F")[stored] = values * probe.stretch(geometry, index)
        return result

    return correct
