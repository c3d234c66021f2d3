"""Label images and the tables that name their labels."""

import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from hydiprep.anatomy.labels.freesurfer import standard_names
from hydiprep.anatomy.labels.lookup_tables import read_lookup
from hydiprep.errors import InputError
from hydiprep.io import tables
from hydiprep.io.text import read_text
from hydiprep.io.volumes import read_volume
from hydiprep.numerics.grid import Grid, transform_points
from hydiprep.numerics.sampling import sample_nearest

_SIDES = {"l": "L", "lh": "L", "left": "L", "r": "R", "rh": "R", "right": "R"}
_SIDE_IN_NAME = re.compile(
    r"(?:^(?:ctx[-_])?|(?<=^wm[-_]))(left|right|[lr]h?)[-_. ]+"
    r"|[-_., ]+\(?(left|right|[lr]h?)\)?$"
    r"|(?<=Networks_)([lr]h)_",
    re.I,
)
_TABLE_EXTENSIONS = (".tsv", ".csv", ".txt", ".nii.txt", ".label", ".lut", ".ctab")
_INDEX_COLUMNS = ("index", "id", "label_id", "value", "number", "label")
_NAME_COLUMNS = ("name", "label", "label_name", "region", "structure", "abbreviation")


class Label(NamedTuple):
    """One label of a label image.

    Parameters
    ----------
    value : int
        The number that its voxels hold.
    name : str
        Its full name, such as ``PLIC_L``.
    region : str
        The name without its side, such as ``PLIC``. The two sides of a structure share it.
    hemisphere : {"L", "R", "both"}
    """

    value: int
    name: str
    region: str
    hemisphere: str = "both"


def image_stem(path: Path) -> str:
    return path.name.removesuffix(".gz").removesuffix(".nii").removesuffix(".mgz")


def find_label_table(image: Path) -> Path | None:
    """Look beside the image, then for a ``dseg.tsv`` that BIDS lets it inherit."""
    stem = image_stem(image)
    if _is_mask(image):
        return None
    beside = [image.with_name(stem + extension) for extension in _TABLE_EXTENSIONS]
    parts = set(stem.split("_"))
    inherited = [
        table
        for folder in image.parents[:4]
        for table in sorted(folder.glob("*dseg.tsv"), key=lambda path: -len(path.name))
        if set(table.stem.split("_")) <= parts
    ]
    return next((path for path in beside + inherited if path.exists() or path.is_symlink()), None)


def read_labels(path: Path, values: Collection[int] = ()) -> list[Label]:
    """Read a table with ``index`` and ``name`` columns, or a lookup table; see `read_lookup`."""
    rows: list[tables.Row]
    if pairs := read_lookup(read_text(path), values):
        rows = [{"index": str(index), "name": name} for index, name in pairs]
    else:
        rows = tables.read_table(path, key=_INDEX_COLUMNS)
    labels: dict[int, Label] = {}
    for row in rows:
        value = tables.as_number(row["index"] or "")
        if value is None or value % 1 or value < 0:
            raise InputError(path, f"has the index {row['index']!r}, which is not a whole number.")
        if int(value) in labels:
            raise InputError(path, f"lists the index {value:.0f} twice. Remove one.")
        column = next((column for column in _NAME_COLUMNS if column in row), None)
        if column is None:
            raise InputError(path, "has no column named name. Add it to the header line.")
        labels[int(value)] = _label(
            int(value),
            row[column] or f"label{value:.0f}",
            row.get("hemisphere") or row.get("hemi") or row.get("side"),
        )
    labels.pop(0, None)
    if not labels:
        raise InputError(path, "lists no label. Give each an index above zero and a name.")
    return list(labels.values())


def _label(value: int, name: str, hemisphere: str | None) -> Label:
    match = _SIDE_IN_NAME.search(name)
    if match and not hemisphere:
        hemisphere = match[1] or match[2] or match[3]
    side = _SIDES.get((hemisphere or "").lower(), "both")
    return Label(value, name, _SIDE_IN_NAME.sub("", name, 1) if side != "both" else name, side)


def write_labels(path: Path, labels: Sequence[Label]) -> Path:
    columns = ("index", *Label._fields[1:])
    return tables.write_table(
        path, (dict(zip(columns, label, strict=True)) for label in labels), columns
    )


def read_own_labels(path: Path) -> list[Label]:
    """Read what `write_labels` wrote; or, through `read_labels`, any other table."""
    if not {"region", "hemisphere"} <= set(read_text(path).partition("\n")[0].split("\t")):
        return read_labels(path)
    rows = tables.read_own_table(path)
    return [Label(int(row["index"]), row["name"], row["region"], row["hemisphere"]) for row in rows]


def read_label_image(path: Path, points: np.ndarray) -> tuple[np.ndarray, list[Label]]:
    """Return the labels found at world points, and all that the image and its table hold."""
    values, grid = _read_values(path)
    present = np.unique(values)
    if np.abs(present - np.rint(present)).max() > 1e-3 or present[0] < 0 or present[-1] > 2**24:
        raise InputError(
            path, "is not a label image: its values must be whole numbers from 0 to 2²⁴."
        )
    table = find_label_table(path)
    numbers = set(np.rint(present).astype(int).tolist())
    labels = read_labels(table, numbers) if table else _implied_labels(path, numbers)
    unnamed = numbers - {0, *(label.value for label in labels)}
    labels += [_label(value, f"label{value}", None) for value in sorted(unnamed)]
    voxels = grid.voxels_at(points)
    return np.rint(sample_nearest(values, voxels)).astype(np.int32), labels


def _is_mask(path: Path) -> bool:
    return image_stem(path).endswith("_mask")


def _read_values(path: Path) -> tuple[np.ndarray, Grid]:
    values, grid = read_volume(path)
    if _is_mask(path):  # which may hold probabilities, or 255
        values = (values >= min(0.5, values.max() or 1)).astype(np.float32)
    return values, grid


def _implied_labels(path: Path, numbers: Collection[int]) -> list[Label]:
    """Name the labels of an image that has no table: a mask, or FreeSurfer's."""
    if _is_mask(path):
        side = re.search(r"_hemi-([LR])", path.name)
        name = re.findall(r"_(?:label|desc)-([^_]+)", path.name) or ["mask"]
        return [_label(1, name[0], side[1] if side else None)]
    known = standard_names() if "aseg" in path.name.lower() else {}
    return [_label(value, name, None) for value, name in known.items() if value in numbers]


def lost_between_voxels(path: Path, found: np.ndarray, points: np.ndarray) -> set[int]:
    """Return the labels of an image that lie among some points, but on none of them.

    Parameters
    ----------
    path : Path
        The label image.
    found : (n,) array
        The labels at the points.
    points : (3, n) array
        A scan's voxels in the image's world, at least two.
    """
    values, grid = _read_values(path)
    values = np.rint(values).astype(np.int32)
    voxels = np.argwhere((values > 0) & ~np.isin(values, np.unique(found)))
    if not len(voxels):
        return set()
    tree = KDTree(points.T)
    spacing = np.median(tree.query(points.T[:: 1 + len(found) // 500], 2)[0][:, 1])
    world = transform_points(grid.affine, voxels.T).T
    near = np.isfinite(tree.query(world, distance_upper_bound=0.9 * spacing)[0])
    labels = values[tuple(voxels.T)]
    return {int(value) for value in np.unique(labels[near]) if near[labels == value].mean() > 0.5}


def regions_of(image: np.ndarray, labels: Sequence[Label]) -> Iterator[tuple[str, str, np.ndarray]]:
    """Yield region, hemisphere and voxels: each side that a region has, then both together."""
    for region in dict.fromkeys(label.region for label in labels):
        own = [label for label in labels if label.region == region]
        for side in ("L", "R", "both"):
            values = [label.value for label in own if side in (label.hemisphere, "both")]
            if values:
                yield region, side, np.isin(image, values)
