"""Labels, their sides, and the tables that name them."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from hydiprep.anatomy.labels.freesurfer import standard_names
from hydiprep.anatomy.labels.lookup_tables import read_lookup
from hydiprep.errors import InputError
from hydiprep.io import tables
from hydiprep.io.text import read_text

_SIDES = {"l": "L", "lh": "L", "left": "L", "r": "R", "rh": "R", "right": "R"}
# A side is written before the name (L_V1), after it (PLIC_L), or in full inside it (thal-lh-VPL).
_SIDE_IN_NAME = re.compile(
    r"(?:^(?:ctx[-_])?|(?<=^wm[-_]))(left|right|[lr]h?)[-_. ]+"
    r"|[-_., ]+\(?(left|right|[lr]h?)\)?$"
    r"|(?<=[-_. ])(left|right|[lr]h)[-_. ]+"
    r"|^(left|right)(?=(?-i:[A-Z][a-z]))",
    re.I,
)
_TABLE_EXTENSIONS = (".tsv", ".csv", ".txt", "_label.txt", ".nii.txt", ".label", ".lut", ".ctab")
_INDEX_COLUMNS = ("index", "id", "label_id", "value", "number", "label")
_NAME_COLUMNS = ("name", "label", "label_name", "region", "structure", "abbreviation")
_INHERITING_LEVELS = 4  # the image's folder, its session, its subject and the dataset
_DESCRIBED = r"(^|_)(seg|atlas|desc|label)-"
# BIDS gives these names to the labels of a plain dseg that has no table.
_BIDS_LABELS = {
    1: ("Gray Matter", "GM"),
    2: ("White Matter", "WM"),
    3: ("Cerebrospinal Fluid", "CSF"),
    4: ("Bone", "B"),
    5: ("Soft Tissue", "ST"),
    6: ("Non-brain", "NB"),
    7: ("Lesion", "L"),
    8: ("Cortical Gray Matter", "CGM"),
    9: ("Subcortical Gray Matter", "SGM"),
    10: ("Brainstem", "BS"),
    11: ("Cerebellum", "CBM"),
}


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
    if is_mask(image):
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
    return [label for label in read_all_labels(path, values) if label.value]


def read_all_labels(path: Path, values: Collection[int] = ()) -> list[Label]:
    """As `read_labels`, but with any row for zero, which is the background."""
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
        labels[int(value)] = label_named(int(value), name, hemisphere)
    if not any(labels):
        raise InputError(path, "lists no label. Give each an index above zero and a name.")
    return list(labels.values())


def label_named(value: int, name: str, hemisphere: str | None) -> Label:
    """Return a label. If no hemisphere is given, it is taken from the name."""
    match = _SIDE_IN_NAME.search(name)
    if match and not hemisphere:
        hemisphere = next(filter(None, match.groups()))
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


def is_mask(path: Path) -> bool:
    return image_stem(path).endswith("_mask")


def is_plain_dseg(path: Path) -> bool:
    """Whether an image is named as a segmentation, and no entity says of what."""
    return image_stem(path).endswith("_dseg") and not re.search(_DESCRIBED, path.name)


def implied_labels(path: Path, numbers: Collection[int]) -> list[Label]:
    """Name the labels of an image that has no table: a mask, FreeSurfer's, or BIDS's tissues."""
    if is_mask(path):
        side = re.search(r"_hemi-([LR])", path.name)
        hemisphere = side[1] if side else None
        entity = re.search(r"_(?:label|desc)-([^_]+)", path.name)
        name = entity[1] if entity else "mask"
        return [label_named(1, name, hemisphere)]
    if is_plain_dseg(path) and set(numbers) <= {0, *_BIDS_LABELS}:
        return [Label(value, *names) for value, names in _BIDS_LABELS.items() if value in numbers]
    known = standard_names() if "aseg" in path.name.lower() else {}
    return [label_named(value, name, None) for value, name in known.items() if value in numbers]
