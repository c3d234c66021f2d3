"""BIDS file names."""

import re
from collections.abc import Mapping
from pathlib import Path

# The entities that tell one acquisition from another, in BIDS order.
RAW_ENTITIES = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "echo", "chunk")


def entities(path: Path | str) -> dict[str, str]:
    parts = (part.partition("-") for part in stem(path).split("_"))
    return {key: value for key, dash, value in parts if dash}


def stem(path: Path | str) -> str:
    return Path(path).name.partition(".")[0]


def beside(path: Path, extension: str) -> Path:
    return path.with_name(stem(path) + extension)


def suffix(path: Path | str) -> str:
    return stem(path).rpartition("_")[2]


def join(pairs: Mapping[str, str | None]) -> str:
    return "_".join(f"{key}-{value}" for key, value in pairs.items() if value)


def prefix(pairs: Mapping[str, str]) -> str:
    """Return the start of a scan's derivative names."""
    return join({key: pairs.get(key) for key in (*RAW_ENTITIES, "space")})


def identity(path: Path | str) -> str:
    """Return what all files of one scan have in common, in whatever space."""
    return prefix({**entities(path), "space": ""})


def ends_as(path: Path | str, template: str) -> bool:
    """Whether a file's name, compressed or not, ends as a template with ``{fields}`` does.

    >>> ends_as("sub-01_seg-tissue_dseg.nii.gz", "seg-{seg}_dseg.nii")
    True
    """
    pattern = ".*".join(map(re.escape, re.split(r"\{\w+\}", template)))
    return bool(re.search(rf"(^|_){pattern}(\.gz)?$", Path(path).name))


def label(text: str) -> str:
    """Return text as a BIDS label: its letters and digits."""
    return re.sub(r"[^0-9A-Za-z]", "", text)


def label_for_image(path: Path, *keys: str) -> str:
    """Return a name for an atlas or a template: one of its entities, or else its file name."""
    found = entities(path)
    return label(next((found[key] for key in keys if key in found), stem(path))) or "custom"
