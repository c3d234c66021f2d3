"""One b0 volume, and how it is phase-encoded along the axes of the scan that it serves."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hydiprep.bids import names, sidecars
from hydiprep.bids.runs import has_polarity, phase_direction
from hydiprep.numerics.grid import Grid


class Blip(NamedTuple):
    """A b0 volume. Unless it is ``signed``, only the axis of its ``direction`` is known."""

    path: Path
    volume: int
    direction: str
    readout_time: float | None
    echo_time: float | None
    signed: bool = True

    def opposes(self, other: "Blip") -> bool:
        same_axis = self.direction[0] == other.direction[0]
        return self.signed and other.signed and same_axis and self.direction != other.direction

    def has_contrast_of(self, other: "Blip") -> bool:
        times = self.echo_time, other.echo_time
        return not (times[0] and times[1]) or abs(times[0] / times[1] - 1) < 0.1


def first_blip(
    path: Path, b0s: np.ndarray, fields: dict[str, Any], own: Grid, grid: Grid
) -> Blip | None:
    """Return the first of an image's ``b0s``, if it is encoded along an axis of ``grid``."""
    direction = phase_direction(fields)
    if direction is None or not len(b0s):
        return None
    axis, sign = "ijk".index(direction[0]), -1 if "-" in direction else 1
    # One voxel along the image's own phase axis, in voxels of the scan.
    step = sign * np.linalg.solve(grid.affine[:3, :3], own.affine[:3, axis])
    along = int(np.abs(step).argmax())
    if abs(step[along]) * grid.zooms[along] < 0.98 * own.zooms[axis]:
        return None
    readout = readout_time(fields, own)
    return Blip(
        path,
        int(b0s[0]),
        "ijk"[along] + ("-" if step[along] < 0 else ""),
        readout and readout * abs(float(step[along])),
        sidecars.number(fields, "EchoTime"),
        has_polarity(fields),
    )


def readout_time(fields: dict[str, Any], grid: Grid) -> float | None:
    direction, spacing = phase_direction(fields), sidecars.number(fields, "EffectiveEchoSpacing")
    implied = (
        spacing * (grid.shape["ijk".index(direction[0])] - 1) if direction and spacing else None
    )
    return sidecars.number(fields, "TotalReadoutTime") or implied


def polarity_by_name(first: Path, second: Path) -> int | None:
    """Return −1 if two files are named as opposites, such as AP and PA; 1 if alike; else None."""
    for key in ("dir", "acq"):
        one, other = (names.entities(path).get(key, "").upper() for path in (first, second))
        if key == "dir" and one and other:
            return 1 if one == other else -1
        for end in ("AP", "PA", "LR", "RL"):
            if one.endswith(end) and other.endswith(end[::-1]):
                return -1
    return None
