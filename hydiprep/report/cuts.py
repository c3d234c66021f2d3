"""Sagittal, coronal and axial cuts in true proportions, with outlines."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from nibabel import orientations

from hydiprep.anatomy.registration import icbm
from hydiprep.bids import names
from hydiprep.io.images import Image
from hydiprep.numerics import shapes
from hydiprep.numerics.sampling import sample_nearest
from hydiprep.report.drawing import SIDES, labelled, resized, rgb
from hydiprep.report.results import ScanResults

Cut = tuple[int, int]  # an axis of the upright head, and an index along it


class Cutter:
    """Cuts a scan's volumes into images that each fill a square of ``side`` pixels."""

    def __init__(self, scan: ScanResults, side: int) -> None:
        self._orientation = orientations.io_orientation(scan.grid.affine)
        self._box = shapes.bounding_box(
            orientations.apply_orientation(scan.head, self._orientation)
        )
        self.brain = self.upright(scan.mask)
        zooms = scan.grid.zooms[self._orientation[:, 0].argsort()]
        extent = np.array(self.brain.shape) * zooms
        self._pixels = np.maximum(np.rint(side * extent / extent.max()), 1).astype(int)
        self._side = side

    def upright(self, volume: np.ndarray) -> np.ndarray:
        """Return the box around the head, with its axes to the right, to the front and up."""
        return orientations.apply_orientation(volume, self._orientation)[self._box]

    def at(self, axis: int, share: float) -> Cut:
        """Return the cut that has this share of the brain's voxels on its lower side."""
        counts = self.brain.sum(axis=tuple(other for other in range(3) if other != axis))
        return axis, int(np.searchsorted(counts.cumsum(), share * counts.sum()))

    def image(self, volume: np.ndarray, cut: Cut, is_smooth: bool = True) -> np.ndarray:
        axis, index = cut
        plane = np.moveaxis(self.upright(volume), axis, 0)[index].swapaxes(0, 1)[::-1]
        width, height = np.delete(self._pixels, axis)
        return resized(plane, (int(width), int(height)), is_smooth)

    def framed(self, pixels: np.ndarray, cut: Cut, title: str = "") -> np.ndarray:
        """Centre an image in its square, and name its sides."""
        spare = [self._side - length for length in pixels.shape[:2]]
        margins = [(own // 2, own - own // 2) for own in spare] + [(0, 0)] * (pixels.ndim - 2)
        return labelled(np.pad(pixels, margins), title, SIDES[cut[0] == 0])


def outlined(pixels: np.ndarray, inside: np.ndarray, colour: str) -> np.ndarray:
    """Draw the edge of a region on an image."""
    edge = np.zeros(inside.shape, bool)
    edge[1:] |= inside[1:] != inside[:-1]
    edge[:, 1:] |= inside[:, 1:] != inside[:, :-1]
    return np.where(edge[..., None], rgb(colour), pixels if pixels.ndim == 3 else pixels[..., None])


def template_shape(
    scan: ScanResults, cutter: Cutter, *tissues: str
) -> Callable[[Cut], np.ndarray] | None:
    """Return what tells where these tissues of the template lie in a cut; None if nothing can.

    A user's template has no tissues, so its brain is taken.
    """
    transforms = scan.endings("_to-dwi_mode-image_xfm.nii.gz")
    own = scan.record.settings.get("template")
    if not transforms or (own and not Path(own).exists()):
        return None
    images = [Image(own)] if own else [Image(icbm.template_file(name)) for name in tissues]
    volumes = [image.read_volume() for image in images]
    positions = scan.image(names.stem(transforms[0]))
    limit = 0 if own else 0.5 * volumes[0].max()

    def inside(cut: Cut) -> np.ndarray:
        voxels = images[0].grid.voxels_at(np.moveaxis(cutter.image(positions, cut), 2, 0))
        return np.sum([sample_nearest(volume, voxels) for volume in volumes], axis=0) > limit

    return inside
