"""MRtrix3's .tck format: world points, with a NaN row after each streamline and Inf at the end."""

from pathlib import Path

import numpy as np
from nibabel.streamlines import TckFile

from hydiprep.errors import InputError
from hydiprep.io.atomic import write_bytes

_DATA_OFFSET = 96


def write_streamlines(path: Path, points: np.ndarray, lengths: np.ndarray) -> Path:
    """Write all streamlines in one go. NiBabel loops over them, which took 8 times as long."""
    header = (
        f"mrtrix tracks\ncount: {len(lengths)}\ndatatype: Float32LE\nfile: . {_DATA_OFFSET}\nEND\n"
    )
    rows = np.vstack([np.insert(points, np.cumsum(lengths), np.nan, axis=0), np.full(3, np.inf)])
    return write_bytes(
        path, header.encode().ljust(_DATA_OFFSET, b"\0") + rows.astype("<f4").tobytes()
    )


def read_streamlines(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return all points end to end, and how many belong to each streamline."""
    with path.open("rb") as file:
        header = file.read(_DATA_OFFSET)
    if f"Float32LE\nfile: . {_DATA_OFFSET}\n".encode() not in header:  # another program's
        streamlines = TckFile.load(path).streamlines
        lengths = np.array([len(line) for line in streamlines], int)
        return streamlines.get_data().reshape(-1, 3), lengths
    rows = np.fromfile(path, "<f4", offset=_DATA_OFFSET)
    if len(rows) % 3 or not np.isinf(rows[-3:]).any():
        raise InputError(path, "is cut short. Delete it, and run its subject again.")
    rows = rows.reshape(-1, 3)[:-1]
    is_gap = np.isnan(rows[:, 0])
    return rows[~is_gap], np.diff(np.flatnonzero(is_gap), prepend=-1) - 1
