"""Reading and building BIDS file names."""

import re
from collections.abc import Mapping
from pathlib import Path

# The entities that tell one acquisition from another, in BIDS order.
RAW_ENTITIES = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "echo", "chunk")


def entities(path: Path | str) -> dict[str, str]:
    """Return the key-value pairs of a file's name.

    >>> entities("sub-01_dir-AP_dwi.nii.gz")
    {'sub': '01', 'dir': 'AP'}
    """
    pairs = {}
    for part in stem(path).split("_"):
        key, dash, value = part.partition("-")
        if dash:
            pairs[key] = value
    return pairs


def stem(path: Path | str) -> str:
    """Return a file's name without any of its extensions."""
    return Path(path).name.partition(".")[0]


def beside(path: Path, extension: str) -> Path:
    """Return the path with another extension, such as that of an image's sidecar."""
    return path.with_name(stem(path) + extension)


def existing_images(folder: Path, name: str) -> list[Path]:
    """Return the NIfTI files of this stem. A link counts even if its target is not fetched yet."""
    paths = folder / f"{name}.nii", folder / f"{name}.nii.gz"
    return [path for path in paths if path.exists() or path.is_symlink()]


def suffix(path: Path | str) -> str:
    """Return the last word of a file's name, such as ``dwi``."""
    return stem(path).rpartition("_")[2]


def join(pairs: Mapping[str, str | None]) -> str:
    """Join entities into a name, leaving out those without a value."""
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
    fixed_parts = re.split(r"\{\w+\}", template)
    pattern = ".*".join(re.escape(part) for part in fixed_parts)
    return bool(re.search(rf"(^|_){pattern}(\.gz)?$", Path(path).name))


def label(text: str) -> str:
    """Return text as a BIDS label: its letters and digits."""
    return re.sub(r"[^0-9A-Za-z]", "", text)


def label_for_image(path: Path, *keys: str) -> str:
    """Return a name for an atlas or a template: one of its entities, or else its file name."""
    found = entities(path)
    values = [found[key] for key in keys if key in found]
    name = values[0] if values else stem(path)
    return label(name) or "custom"


def folder_problem(name: str) -> str | None:
    """Return why a ``sub-`` or ``ses-`` folder cannot give its name to files, if so.

    >>> folder_problem("sub-01") is None
    True
    """
    key, _, value = name.partition("-")
    if value and entities(name) == {key: value}:
        return None
    return (
        f"the folder {name} has no valid label, which may hold only letters and digits. Rename it"
        f" and its files, as in {key}-{label(value) or '01'}, or move it out of the dataset."
    )
