"""Passing a series from one file to the next, a volume to a thread, without holding it whole."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from hydiprep.io.atomic import replacing
from hydiprep.io.images import Image, nifti_header
from hydiprep.numerics.blocks import parallel_map

VolumeFilter = Callable[[np.ndarray, int], np.ndarray]


def map_volumes(change: VolumeFilter, image: Image, path: Path) -> Path:
    """Write ``change(volume, index)`` of each volume into an uncompressed image of float32."""
    shape = (*image.grid.shape, image.n_volumes)
    header = nifti_header(shape, image.grid.affine)
    # A compressed file can only be read from its start.
    held = list(image.volumes()) if image.is_compressed else None
    with replacing(path) as partial:
        partial.write_bytes(header)

        def write(index: int) -> None:
            volume = change(held[index] if held else image.volume(index), index)
            values = np.asarray(volume, np.float32).ravel(order="F")
            with partial.open("r+b") as file:
                file.seek(len(header) + index * values.nbytes)
                file.write(values.data)

        parallel_map(write, range(image.n_volumes))
    return path
