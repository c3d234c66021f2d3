"""A blip: one b0 volume, with its phase encoding given in the axes of the scan that it serves."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hydiprep.bids import names, sidecars
from hydiprep.bids.runs import has_polarity, phase_direction
from hydiprep.numerics.grid import Grid

_SAME_CONTRAST = 0.1  # two b0s look alike if their echo times differ by less than this share
_LEAST_COSINE = 0.98  # a phase axis must lie within about 11° of one of the scan's axes


class Blip(NamedTuple):
    """A b0 volume. Unless it is ``signed``, only the axis of its ``direction`` is known."""

    path: Path
    volume: int
    direction: str
    readout_time: float | None
    echo_time: float | None
    signed: bool = True

    @property
    def axis(self) -> str:
        """The phase axis: ``i``, ``j`` or ``k``."""
        return self.direction[0]

    def opposes(self, other: "Blip") -> bool:
        """Whether the two are known to have opposite phase encodings."""
        is_known = self.signed and other.signed
        return is_known and self.axis == other.axis and self.direction != other.direction

    def has_contrast_of(self, other: "Blip") -> bool:
        """Whether the two echo times are close. Unknown ones are assumed to be."""
        if not (self.echo_time and other.echo_time):
            return True
        return abs(self.echo_time / other.echo_time - 1) < _SAME_CONTRAST


def first_blip(
    path: Path, b0s: np.ndarray, fields: dict[str, Any], image_grid: Grid, scan_grid: Grid
) -> Blip | None:
    """Return the first of an image's ``b0s``, if it is encoded along an axis of the scan."""
    direction = phase_direction(fields)
    if direction is None or not len(b0s):
        return None
    image_axis = "ijk".index(direction[0])
    sign = -1 if "-" in direction else 1
    # This is one voxel along the image's phase axis, in voxels of the scan.
    step = sign * np.linalg.solve(scan_grid.affine[:3, :3], image_grid.affine[:3, image_axis])
    scan_axis = int(np.abs(step).argmax())
    length_along_axis = abs(step[scan_axis]) * scan_grid.zooms[scan_axis]
    if length_along_axis < _LEAST_COSINE * image_grid.zooms[image_axis]:
        return None
    readout = readout_time(fields, image_grid)
    if readout:  # it is the displacement in voxels per Hz, so it depends on their size
        readout *= abs(float(step[scan_axis]))
    return Blip(
        path=path,
        volume=int(b0s[0]),
        direction="ijk"[scan_axis] + ("-" if step[scan_axis] < 0 else ""),
        readout_time=readout,
        echo_time=sidecars.number(fields, "EchoTime"),
        signed=has_polarity(fields),
    )


def readout_time(fields: dict[str, Any], grid: Grid) -> float | None:
    """Return ``TotalReadoutTime`` in seconds, or else what ``EffectiveEchoSpacing`` implies.

    Where dcm2niix can only estimate the two, as for Philips, it puts ``Estimated`` before them.
    """
    direction = phase_direction(fields)
    for prefix in ("", "Estimated"):
        stated = sidecars.number(fields, f"{prefix}TotalReadoutTime")
        spacing = sidecars.number(fields, f"{prefix}EffectiveEchoSpacing")
        if stated:
            return stated
        if direction and spacing:
            return spacing * (grid.shape["ijk".index(direction[0])] - 1)
    return None


def polarity_by_name(first: Path, second: Path) -> int | None:
    """Return −1 if two files are named as opposites, such as AP and PA; 1 if alike; else None."""
    for key in ("dir", "acq"):
        one = names.entities(first).get(key, "").upper()
        other = names.entities(second).get(key, "").upper()
        if key == "dir" and one and other:
            return 1 if one == other else -1
        for end in ("AP", "PA", "LR", "RL"):
            if one.endswith(end) and other.endswith(end[::-1]):
                return -1
    return None
