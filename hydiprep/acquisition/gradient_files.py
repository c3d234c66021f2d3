"""bval and bvec files (FSL's image axes) and ``.b`` tables (MRtrix3's world axes)."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hydiprep.acquisition.axes import axes_to_world
from hydiprep.acquisition.gradients import B0_THRESHOLD, Gradients
from hydiprep.acquisition.timing import Timing, read_timing
from hydiprep.acquisition.vector_lengths import UNIT_LENGTH_SLACK, settle_scaling
from hydiprep.errors import InputError
from hydiprep.findings import Finding, finding
from hydiprep.io.atomic import write_text
from hydiprep.io.images import Image
from hydiprep.io.text import read_text
from hydiprep.limits import MAX_VOLUMES
from hydiprep.numerics.harmonics import unit

_NOT_A_NUMBER = {"n/a", "na", "-nan(ind)", "#n/a"}
_MOST_B_IN_B0S = 12.0  # s/mm², on average; it takes 1% from the signal of tissue


@dataclass(frozen=True, eq=False)
class RunTable:
    """What a run's files say: the ``volumes`` that can be used, and their encoding."""

    bvals: np.ndarray
    bvecs: np.ndarray
    volumes: np.ndarray
    warnings: list[Finding]


def image_to_world(affine: np.ndarray) -> np.ndarray:
    """Return the orthogonal matrix that takes a bvec file's vectors to RAS+."""
    return axes_to_world("bvec", affine)


def read_gradients(
    bval_file: Path | str,
    bvec_file: Path | str,
    dwi_file: Path | str,
    *,
    timing: Timing | None = None,
    b0_threshold: float = B0_THRESHOLD,
    shell_tolerance: float | None = None,
) -> Gradients:
    """Read the encoding of every volume of an image.

    Parameters
    ----------
    bval_file, bvec_file : path
        As BIDS has them: b in s/mm², and vectors in FSL's axes.
    dwi_file : path
        The image, whose affine turns the vectors into world axes.
    timing, b0_threshold, shell_tolerance : optional
        As in `Gradients`.

    Returns
    -------
    Gradients

    Raises
    ------
    InputError
        If a file is unreadable, does not match the image, or has a volume with no direction.
    """
    image = Image(dwi_file)
    table = read_table(Path(bval_file), Path(bvec_file), image, b0_threshold)
    if len(table.volumes) < image.n_volumes:
        problem = "has weighted volumes with no direction (trace images). Remove them first."
        raise InputError(bvec_file, problem)
    return Gradients(table.bvals, table.bvecs, timing, b0_threshold, shell_tolerance)


def read_scheme(bval_file: Path, bvec_file: Path, pulses: Mapping[str, Any]) -> Gradients:
    """Return a table that belongs to no image, as if for one stored left-anterior-superior."""
    bvals, bvecs = read_columns(bval_file, bvec_file)
    weighted = bvals > B0_THRESHOLD
    _refuse(
        bvec_file, weighted & ~(np.linalg.norm(bvecs, axis=1) > 0), "has no direction for weighted"
    )
    if weighted.all() or not weighted.any():
        raise InputError(bval_file, "needs both b0 and weighted volumes.")
    timing = read_timing(pulses, 1, bval_file, np.ones(1, bool))[0][0]
    return Gradients(bvals, bvecs * [-1, 1, 1], timing)


def write_gradients(gradients: Gradients, affine: np.ndarray, stem: Path) -> tuple[Path, Path]:
    """Write ``stem.bval`` and ``stem.bvec``, in FSL's axes.

    Parameters
    ----------
    gradients : Gradients
    affine : ndarray, shape (4, 4)
        Of the image that the files will lie beside.
    stem : Path
        The files' path, without an extension.

    Returns
    -------
    bval_file, bvec_file : Path
    """

    def write(extension: str, rows: np.ndarray) -> Path:
        text = "".join(" ".join(f"{value + 0:.9g}" for value in row) + "\n" for row in rows)
        return write_text(stem.with_name(stem.name + extension), text)

    vectors = (gradients.bvecs @ image_to_world(affine)).round(9)
    return write(".bval", gradients.bvals[None]), write(".bvec", vectors.T)


def read_table(bval_file: Path, bvec_file: Path, image: Image, b0_threshold: float) -> RunTable:
    """Read and check a run's gradients. A ``.b`` table stands in for both files."""
    bvals, bvecs = read_columns(bval_file, bvec_file, image.n_volumes)
    if bvec_file.suffix != ".b":
        bvecs = bvecs @ image_to_world(image.grid.affine).T
    weighted = bvals > b0_threshold
    lengths = np.linalg.norm(bvecs, axis=1)
    _refuse(bvec_file, weighted & ~np.isfinite(lengths), "has no finite vector for weighted")
    warnings: list[Finding] = []
    if not weighted.all() and bvals[~weighted].mean() > bvals.min() + _MOST_B_IN_B0S:
        highest = bvals[~weighted].max()
        warnings.append(finding("b0-threshold-too-high", file=bval_file.name, b=highest))
    trace = weighted & (lengths < 1e-3)
    if trace.any():
        warnings.append(
            finding("trace-image-dropped", file=bvec_file.name, volumes=_volumes(trace))
        )
    weighted &= ~trace
    if (np.abs(lengths[weighted] - 1) > UNIT_LENGTH_SLACK).any():
        bvals, verdict = settle_scaling(bvals, lengths, weighted, image, bvec_file)
        warnings.append(
            finding(
                "vectors-not-unit",
                file=bvec_file.name,
                shortest=lengths[weighted].min(),
                longest=lengths[weighted].max(),
                decision=verdict,
            )
        )
    bvecs = unit(np.where(weighted[:, None], bvecs, 0))
    bvals = np.where(weighted, bvals, 0)
    return RunTable(bvals[~trace], bvecs[~trace], np.flatnonzero(~trace), warnings)


def read_columns(
    bval_file: Path, bvec_file: Path, n_volumes: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return n b-values and n × 3 vectors as they are written."""
    if bvec_file.suffix == ".b":
        table = _read_matrix(bvec_file, 4, n_volumes, by_row=True)
        return _checked(table[:, 3], bvec_file), table[:, :3]
    bvals = read_bvals(bval_file, n_volumes)
    return bvals, _read_matrix(bvec_file, 3, len(bvals))


def read_bvals(path: Path, n_volumes: int | None) -> np.ndarray:
    return _checked(_read_matrix(path, 1, n_volumes)[:, 0], path)


def _checked(bvals: np.ndarray, path: Path) -> np.ndarray:
    if len(bvals) > 6 and bvals.min() < 0 and np.abs(bvals).max() <= 1.001:
        raise InputError(path, "holds directions, not b-values. Are bval and bvec swapped?")
    _refuse(path, ~(np.isfinite(bvals) & (bvals >= 0)), "has no valid b-value for")
    # A run of b0s is small too, but scanners store those as 0, or as 5 and more.
    if len(bvals) > 6 and bvals.max() <= 30 and np.sum((bvals > 0.05) & (bvals < 5)) >= 6:
        raise InputError(path, "seems to be in ms/µm². Multiply it by 1000 to get s/mm².")
    if bvals.max() > 1e6:
        raise InputError(path, "seems to be in s/m². Divide it by 1,000,000 to get s/mm².")
    return bvals


def _read_matrix(path: Path, width: int, length: int | None, by_row: bool = False) -> np.ndarray:
    """Return a file's numbers as length × width. Commas part numbers if that gives this shape."""
    lines = [
        line.partition("#")[0].strip()
        for line in read_text(path).replace("#N/A", "nan").split("\n")
    ]
    lines = [line for line in lines if line.strip(",; \t")]
    if sum(map(len, lines)) > 200 * MAX_VOLUMES:
        raise InputError(path, f"is far too long for the limit of {MAX_VOLUMES:,} volumes.")
    readings = [[re.split(r"[\s;,]+", line) for line in lines]]
    if not any("." in line for line in lines):
        readings.append([re.split(r"[\s;]+", line.replace(",", ".")) for line in lines])
    for reading in readings:
        rows = [[word.strip("\"'") for word in row if word] for row in reading]
        if width == 1:
            rows = [[word for row in rows for word in row]]
        shape = (len(rows), len(rows[0]) if rows else 0)
        if all(len(row) == shape[1] > 0 for row in rows):
            # BIDS has a row per axis, which settles a table of three volumes.
            if shape == (width, length or shape[1]) and not by_row:
                return _numbers(path, rows).T
            if shape == (length or shape[0], width):
                return _numbers(path, rows)
    count = sum(len([word for word in row if word]) for row in readings[0])
    expected = f"{width} for each of {length} volumes" if length else f"{width} per volume"
    raise InputError(
        path,
        f"holds {count} values on {len(lines)} lines, where {expected} are expected. "
        "Is it the file of another scan?",
    )


def _numbers(path: Path, rows: list[list[str]]) -> np.ndarray:
    def number(word: str) -> float:
        try:
            return np.nan if word.lower() in _NOT_A_NUMBER else float(word)
        except ValueError:
            raise InputError(path, f"holds {word[:20]!r}, which is not a number.") from None

    return np.array([[number(word) for word in row] for row in rows])


def _refuse(path: Path, faulty: np.ndarray, problem: str) -> None:
    if faulty.any():
        raise InputError(path, f"{problem} {_volumes(faulty)}. Export the table again.")


def _volumes(chosen: np.ndarray) -> str:
    indices = np.flatnonzero(chosen)
    listed = ", ".join(map(str, indices[:12])) + (", …" if len(indices) > 12 else "")
    return f"{'volumes' if len(indices) > 1 else 'volume'} {listed} (counting from 0)"
