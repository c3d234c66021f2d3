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
# A side is written before the name (ctx-lh-insula), after it (PLIC_L), or after "Networks_".
_SIDE_IN_NAME = re.compile(
    r"(?:^(?:ctx[-_])?|(?<=^wm[-_]))(left|right|[lr]h?)[-_. ]+"
    r"|[-_., ]+\(?(left|right|[lr]h?)\)?$"
    r"|(?<=Networks_)([lr]h)_",
    re.I,
)
_TABLE_EXTENSIONS = (".tsv", ".csv", ".txt", ".nii.txt", ".label", ".lut", ".ctab")
_INDEX_COLUMNS = ("index", "id", "label_id", "value", "number", "label")
_NAME_COLUMNS = ("name", "label", "label_name", "region", "structure", "abbreviation")
_INHERITING_LEVELS = 4  # the image's folder, its session, its subject and the dataset
_ROUNDING_ERROR = 1e-3  # A label that is stored as a scaled number may be this far from whole.
_LARGEST_LABEL = 2**24  # float32 holds every whole number up to this.

_POINTS_FOR_SPACING = 500  # enough to measure the scan's voxel size
# No point in a cubic grid is further from a node than √3/2 = 0.87 of the spacing.
_WITHIN_GRID = 0.9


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
    """Return the name of an image without its extensions."""
    return path.name.removesuffix(".gz").removesuffix(".nii").removesuffix(".mgz")


def find_label_table(image: Path) -> Path | None:
    """Return the table beside an image, or else a ``dseg.tsv`` that it inherits under BIDS."""
    if _is_mask(image):
        return None
    stem = image_stem(image)
    entities = set(stem.split("_"))
    candidates = [image.with_name(stem + extension) for extension in _TABLE_EXTENSIONS]
    for folder in image.parents[:_INHERITING_LEVELS]:
        most_specific_first = sorted(folder.glob("*dseg.tsv"), key=lambda path: -len(path.name))
        for table in most_specific_first:
            if set(table.stem.split("_")) <= entities:
                candidates.append(table)
    for path in candidates:
        # A broken link is returned too, so that reading it tells the user to fetch the file.
        if path.exists() or path.is_symlink():
            return path
    return None


def read_labels(path: Path, values: Collection[int] = ()) -> list[Label]:
    """Read a table with ``index`` and ``name`` columns, or a lookup table; see `read_lookup`."""
    rows: list[tables.Row]
    pairs = read_lookup(read_text(path), values)
    if pairs:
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
        name = row[column] or f"label{value:.0f}"
        hemisphere = row.get("hemisphere") or row.get("hemi") or row.get("side")
        labels[int(value)] = _label(int(value), name, hemisphere)
    labels.pop(0, None)
    if not labels:
        raise InputError(path, "lists no label. Give each an index above zero and a name.")
    return list(labels.values())


def _label(value: int, name: str, hemisphere: str | None) -> Label:
    """Return a label. If no hemisphere is given, it is taken from the name."""
    match = _SIDE_IN_NAME.search(name)
    if match and not hemisphere:
        hemisphere = match[1] or match[2] or match[3]
    side = _SIDES.get((hemisphere or "").lower(), "both")
    region = name if side == "both" else _SIDE_IN_NAME.sub("", name, 1)
    return Label(value, name, region, side)


def write_labels(path: Path, labels: Sequence[Label]) -> Path:
    """Write the table that belongs beside a label image."""
    columns = ("index", "name", "region", "hemisphere")
    rows = [dict(zip(columns, label, strict=True)) for label in labels]
    return tables.write_table(path, rows, columns)


def read_own_labels(path: Path) -> list[Label]:
    """Read a table that `write_labels` wrote. Any other table is passed to `read_labels`."""
    header = read_text(path).partition("\n")[0].split("\t")
    if "region" not in header or "hemisphere" not in header:
        return read_labels(path)
    rows = tables.read_own_table(path)
    return [Label(int(row["index"]), row["name"], row["region"], row["hemisphere"]) for row in rows]


def read_label_image(path: Path, points: np.ndarray) -> tuple[np.ndarray, list[Label]]:
    """Return the image's values at world points, and every label of the image and its table."""
    values, grid = _read_values(path)
    present = np.unique(values)
    is_fractional = np.abs(present - np.rint(present)).max() > _ROUNDING_ERROR
    if is_fractional or present[0] < 0 or present[-1] > _LARGEST_LABEL:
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
    if _is_mask(path):
        # A mask may hold probabilities, or 255 for its inside.
        values = (values >= min(0.5, values.max() or 1)).astype(np.float32)
    return values, grid


def _implied_labels(path: Path, numbers: Collection[int]) -> list[Label]:
    """Name the labels of an image that has no table: a mask, or FreeSurfer's."""
    if _is_mask(path):
        side = re.search(r"_hemi-([LR])", path.name)
        hemisphere = side[1] if side else None
        entity = re.search(r"_(?:label|desc)-([^_]+)", path.name)
        name = entity[1] if entity else "mask"
        return [_label(1, name, hemisphere)]
    known = standard_names() if "aseg" in path.name.lower() else {}
    return [_label(value, name, None) for value, name in known.items() if value in numbers]


def lost_between_voxels(path: Path, found: np.ndarray, points: np.ndarray) -> set[int]:
    """Return the labels of an image that lie inside a scan, but between its voxels' centres.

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
    probes = points.T[:: 1 + len(found) // _POINTS_FOR_SPACING]
    distances, _ = tree.query(probes, 2)  # The nearest point is the probe itself.
    spacing = np.median(distances[:, 1])

    positions = transform_points(grid.affine, voxels.T).T
    distances, _ = tree.query(positions, distance_upper_bound=_WITHIN_GRID * spacing)
    in_scan = np.isfinite(distances)
    labels = values[tuple(voxels.T)]
    lost = set()
    for value in np.unique(labels[in_scan]):
        is_mostly_in_scan = in_scan[labels == value].mean() > 0.5
        if is_mostly_in_scan:
            lost.add(int(value))
    return lost


def regions_of(image: np.ndarray, labels: Sequence[Label]) -> Iterator[tuple[str, str, np.ndarray]]:
    """Yield a region, a hemisphere and their voxels: each side, and then both sides together."""
    for region in dict.fromkeys(label.region for label in labels):
        of_region = [label for label in labels if label.region == region]
        for side in ("L", "R", "both"):
            values = [label.value for label in of_region if side in (label.hemisphere, "both")]
            if values:
                yield region, side, np.isin(image, values)
