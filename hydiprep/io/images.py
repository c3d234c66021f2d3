"""NIfTI images, checked before any memory is allocated and streamed a volume at a time.

NiBabel reads and makes the headers, but not the voxels. On a real series it took twice as long to
read the masked voxels, in four times the memory, and five times as long to write them compressed.
"""

import io
import math
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib

from hydiprep.errors import InputError
from hydiprep.io.atomic import replacing
from hydiprep.io.text import require_file
from hydiprep.limits import MAX_SAMPLES, MAX_VOLUMES, MAX_VOXELS
from hydiprep.numerics.blocks import parallel_map
from hydiprep.numerics.grid import Grid, regrid

_GZIP_MAGIC = b"\x1f\x8b"
_DAMAGE: Any = (igzip.BadGzipFile, isal_zlib.error)
_BEST_DEFLATE_RATIO = 1032
_VOLUMES_PER_TASK = 16
_MILLIMETRES_PER_UNIT = {1: 1000.0, 3: 0.001}  # NIfTI's codes for metres and microns
_TRUNCATED = "is truncated: its header claims more than the file holds. Copy or convert it again."


class Image:
    """A NIfTI file whose header has been checked. Voxels are read on request, as float32."""

    def __init__(self, path: Path | str) -> None:
        self.path = Path(path)
        size = require_file(self.path)
        with self._open() as stream:
            self._header = _parse_header(self.path, stream.read(540))
            self.is_compressed = isinstance(stream, igzip.IGzipFile)
        shape = tuple(map(int, self._header.get_data_shape()))
        self.is_series = len(shape) > 3
        self.n_volumes = math.prod(shape[3:])
        self.grid = Grid((*shape, 1, 1)[:3], _affine(self.path, self._header))
        self._dtype = self._header.get_data_dtype()
        self._offset = max(self._header.get_data_offset(), self._header.single_vox_offset)
        self._volume_bytes = math.prod(self.grid.shape) * self._dtype.itemsize
        self._check_size(size * (_BEST_DEFLATE_RATIO if self.is_compressed else 1))

    @property
    def unit(self) -> float:
        """What one count of the stored integers is worth, after the header's scaling."""
        return abs(self._header.get_slope_inter()[0] or 1.0)

    @property
    def slice_axis(self) -> int | None:
        return self._header.get_dim_info()[2]

    @property
    def orientation_doubt(self) -> str | None:
        """Why left and right may be wrong, if they may."""
        return _orientation_doubt(self._header, self.grid.shape)

    def _check_size(self, capacity: int) -> None:
        voxels = math.prod(self.grid.shape)
        if min(*self.grid.shape, self.n_volumes) < 1:
            raise InputError(self.path, "is empty: an axis has no length. Convert it again.")
        for count, limit, what in (
            (self.n_volumes, MAX_VOLUMES, "volumes"),
            (voxels, MAX_VOXELS, "voxels"),
            (voxels * self.n_volumes, MAX_SAMPLES, "values"),
        ):
            if count > limit:
                problem = f"has {count:,} {what}, over the limit of {limit:,}. Crop or split it."
                raise InputError(self.path, problem)
        if self._offset + self._volume_bytes * self.n_volumes > capacity:
            raise InputError(self.path, _TRUNCATED)

    def verify(self) -> None:
        """Read through a compressed file, in constant memory, to prove that it is whole."""
        with self._open() as stream:
            if self.is_compressed:
                length = sum(map(len, iter(lambda: stream.read(2**22), b"")))
                if length < self._offset + self._volume_bytes * self.n_volumes:
                    raise InputError(self.path, _TRUNCATED)

    def volume(self, index: int) -> np.ndarray:
        return next(self.volumes(index))

    def volumes(self, start: int = 0, dtype: type = np.float32) -> Iterator[np.ndarray]:
        slope, intercept = self._header.get_slope_inter()
        with self._open() as stream:
            stream.seek(self._offset + start * self._volume_bytes)
            for _ in range(start, self.n_volumes):
                raw = stream.read(self._volume_bytes)
                if len(raw) < self._volume_bytes:
                    raise InputError(self.path, _TRUNCATED)
                volume = np.frombuffer(raw, self._dtype).reshape(self.grid.shape, order="F")
                if slope is not None and (slope, intercept) != (1, 0):
                    volume = volume * slope + intercept
                yield volume.astype(dtype, copy=False)

    def read(self) -> np.ndarray:
        """Return the whole image, each volume contiguous in memory."""
        data = np.empty((*self.grid.shape, self.n_volumes), np.float32, order="F")
        if self._dtype == np.float32 and self._header.get_slope_inter() in ((None, None), (1, 0)):
            self._fill_all(data.T)
        else:
            for index, volume in enumerate(self.volumes()):
                data[..., index] = volume
        return data if self.is_series else data[..., 0]

    def _fill_all(self, volumes: np.ndarray) -> None:
        step = _VOLUMES_PER_TASK
        if self.is_compressed or len(volumes) <= step:
            self._fill(volumes, 0)
        else:
            parallel_map(
                lambda k: self._fill(volumes[k : k + step], k), range(0, len(volumes), step)
            )

    def _fill(self, volumes: np.ndarray, start: int) -> None:
        with self._open() as stream:
            stream.seek(self._offset + start * self._volume_bytes)
            for volume in volumes:
                if stream.readinto(volume.reshape(-1).view(np.uint8)) < self._volume_bytes:
                    raise InputError(self.path, _TRUNCATED)

    def read_volume(self, dtype: type = np.float32) -> np.ndarray:
        """Return an image that must be three-dimensional. Labels over 2²⁴ need float64."""
        if self.n_volumes > 1:
            raise InputError(self.path, f"has {self.n_volumes} volumes. Supply a 3-D image.")
        return next(self.volumes(dtype=dtype)).copy(order="F")

    def read_masked(self, mask: np.ndarray) -> np.ndarray:
        """Return ``read()[mask]``, voxels × volumes, without holding the whole image."""
        where = _storage_positions(mask)
        values = np.empty((self.n_volumes, len(where)), np.float32)
        for row, volume in zip(values, self.volumes(), strict=True):
            volume.ravel(order="F").take(where, out=row, mode="clip")
        return values.T if self.is_series else values[0]

    @contextmanager
    def _open(self) -> Iterator[Any]:
        with self.path.open("rb") as file:
            compressed = file.read(2) == _GZIP_MAGIC
            file.seek(0)
            try:
                yield igzip.IGzipFile(fileobj=file) if compressed else file
            except EOFError:
                raise InputError(self.path, _TRUNCATED) from None
            except _DAMAGE as error:
                problem = f"is damaged ({error}). Copy or convert it again."
                raise InputError(self.path, problem) from None


def _parse_header(path: Path, block: bytes) -> Any:
    for kind in (nib.Nifti1Header, nib.Nifti2Header):
        if kind.may_contain_header(block):
            try:
                header = kind(block[: kind.sizeof_hdr], check=False)
                header.get_data_shape(), header.get_slope_inter(), header.get_best_affine()
                dtype = header.get_data_dtype()
            except (KeyError, ValueError, nib.spatialimages.HeaderDataError):
                break
            if dtype.kind not in "iuf":
                raise InputError(path, f"holds {dtype} values. Supply a real magnitude image.")
            return header
    raise InputError(path, "is not a readable NIfTI image. Fetch or convert it again.")


def _affine(path: Path, header: Any) -> np.ndarray:
    affine = np.array(header.get_best_affine(), dtype=float)
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise InputError(path, "has no usable orientation in its header. Convert it again.")
    affine[:3] *= _MILLIMETRES_PER_UNIT.get(int(header["xyzt_units"]) % 8, 1.0)
    return affine


def _orientation_doubt(header: Any, shape: tuple[int, ...]) -> str | None:
    if not (header["sform_code"] or header["qform_code"]):
        return "has no orientation in its header, so left and right are guessed"
    if not (header["sform_code"] and header["qform_code"]):
        return None
    try:
        sform, qform = header.get_sform(), header.get_qform()
    except (ValueError, nib.spatialimages.HeaderDataError):
        return None  # a qform that is no rotation says nothing
    corners = np.array([[*np.multiply(corner, shape), 1] for corner in np.ndindex(2, 2, 2)]).T
    apart = np.linalg.norm((sform - qform) @ corners, axis=0).max()
    if not apart > np.linalg.norm(sform[:3, :3], axis=0).max():
        return None
    mirrored = np.linalg.det(sform) * np.linalg.det(qform) < 0 or sform[0, :3] @ qform[0, :3] < 0
    what = "on which side is left" if mirrored else f"by up to {apart:.0f} mm"
    return (
        f"has a sform and a qform that disagree {what}. The sform was taken, so left and right, and"
        " all directions, are only as right as it is"
    )


def read_mask(path: Path, grid: Grid) -> np.ndarray:
    """Return a mask on the given grid, whatever its own."""
    image = Image(path)
    values = np.nan_to_num(image.read_volume())
    # A map of probabilities is cut at a half; in a mask or a label image, all above zero counts.
    mask = regrid(values >= min(0.5, values.max() or 1), image.grid, grid) >= 0.5
    if not mask.any():
        raise InputError(path, "is empty, or does not overlap the scan. Is it in another space?")
    return mask


def _storage_positions(mask: np.ndarray) -> np.ndarray:
    return np.ravel_multi_index(np.nonzero(mask), mask.shape, order="F")


def write_image(path: Path, data: np.ndarray, affine: np.ndarray) -> Path:
    """Write an array, as float32 unless it holds labels or a mask."""
    dtype = {"b": np.uint8, "f": np.float32}.get(data.dtype.kind, data.dtype)
    volumes = np.moveaxis(data, 3, 0) if data.ndim == 4 else [data]
    return write_volumes(path, volumes, data.shape, affine, dtype)


def write_masked(path: Path, values: np.ndarray, mask: np.ndarray, affine: np.ndarray) -> Path:
    """Write voxels (× volumes) as an image that is zero outside the mask."""
    where = _storage_positions(mask)
    volume = np.zeros(mask.size, np.float32)

    def volumes() -> Iterator[np.ndarray]:
        for column in values.reshape(len(where), -1).T:
            volume[where] = column
            yield volume

    return write_volumes(path, volumes(), mask.shape + values.shape[1:], affine)


def write_volumes(
    path: Path,
    volumes: Iterable[np.ndarray],
    shape: tuple[int, ...],
    affine: np.ndarray,
    dtype: Any = np.float32,
) -> Path:
    """Write an image from a stream of volumes, compressed if its name ends in ``.gz``."""
    with _writing(path) as stream:
        stream.write(nifti_header(shape, affine, dtype))
        for volume in volumes:
            stream.write(np.asarray(volume, dtype).ravel(order="F").view(np.uint8).data)
    return path


def nifti_header(shape: tuple[int, ...], affine: np.ndarray, dtype: Any = np.float32) -> bytes:
    """Return all that comes before the voxels."""
    header = nib.Nifti1Header()
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    header.set_qform(affine, code=1)
    header.set_sform(affine, code=1)
    header.set_xyzt_units("mm", "sec")
    header.set_slope_inter(1, 0)
    preamble = io.BytesIO()
    header.write_to(preamble)
    return preamble.getvalue()


def compress(source: Path, target: Path) -> Path:
    with source.open("rb") as plain, _writing(target) as stream:
        shutil.copyfileobj(plain, stream, 2**22)
    return target


@contextmanager
def _writing(path: Path) -> Iterator[IO[bytes]]:
    with replacing(path) as partial, partial.open("wb") as file:
        if path.suffix != ".gz":
            yield file
            return
        # No name and no time in the gzip header, so that equal images are equal files.
        with igzip.IGzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as stream:
            yield stream  # type: ignore[misc]


def read_on_grid(path: Path, grid: Grid, dtype: type = np.float32) -> np.ndarray:
    """Read a volume that must lie on the scan's grid."""
    image = Image(path)
    if not image.grid.matches(grid):
        raise InputError(path, "is not on the grid of the scan. Resample it.")
    return image.read_volume(dtype)
