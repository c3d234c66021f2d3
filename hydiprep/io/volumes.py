"""Single volumes, in NIfTI or in FreeSurfer's MGH format."""

import hashlib
import math
import zlib
from pathlib import Path

import nibabel as nib
import numpy as np

from hydiprep.errors import InputError
from hydiprep.io.images import Image
from hydiprep.io.text import require_file
from hydiprep.limits import MAX_VOXELS
from hydiprep.numerics.grid import Grid


def read_volume(path: Path, dtype: type = np.float32) -> tuple[np.ndarray, Grid]:
    """Return a three-dimensional image, with zeros for what is not finite."""
    if path.suffix not in (".mgz", ".mgh"):
        image = Image(path)
        return np.nan_to_num(image.read_volume(dtype), posinf=0, neginf=0), image.grid
    require_file(path)
    try:
        volume = nib.MGHImage.from_filename(path)
        shape = tuple(map(int, volume.shape))
        if len(shape) != 3 or math.prod(shape) > MAX_VOXELS:
            raise InputError(path, f"has the shape {shape}. Supply a 3-D image within the limit.")
        values = volume.get_fdata(dtype=dtype)
    except InputError:
        raise
    except (
        OSError,
        EOFError,
        ValueError,
        TypeError,
        KeyError,
        zlib.error,
        nib.freesurfer.mghformat.MGHError,
    ):
        raise InputError(path, "is not a readable MGH image. Fetch or convert it again.") from None
    return np.nan_to_num(values, posinf=0, neginf=0), Grid(shape, np.array(volume.affine, float))


def content_digest(values: np.ndarray, grid: Grid, *more: object) -> str:
    """Return a hash of an image, whatever its format, its data type and the order of its axes."""
    orientation = nib.io_orientation(grid.affine)
    affine = grid.affine @ nib.orientations.inv_ornt_aff(orientation, values.shape)
    voxels = np.ascontiguousarray(nib.apply_orientation(values, orientation), np.float64)
    digest = hashlib.sha256(repr(((affine.round(2) + 0).tolist(), voxels.shape, more)).encode())
    digest.update(voxels.data)
    return digest.hexdigest()[:8]
