"""Finding masks, noise maps and label images that were made elsewhere."""

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from hydiprep.bids import names
from hydiprep.bids.scans import Scan

RESERVED_NAMES = ("tissue", "hydi")
_SCANNER_SPACES = ("dwi", "orig", "native", "individual", "scanner")
_OTHER_MODALITIES = ("anat", "func", "perf", "fmap")


def find_mask(scan: Scan, roots: Sequence[Path]) -> Path | None:
    """Return the scan's brain mask, which has ``desc-brain`` or no description at all."""
    for path in _images(scan, roots, "mask"):
        if _description(path) in ([], ["brain"]):
            return path
    return None


def find_noise_map(scan: Scan, roots: Sequence[Path]) -> Path | None:
    """Return a ``*_noise`` image, or a ``dwiref`` or ``dwimap`` that is described as noise."""
    for suffix in ("noise", "dwiref", "dwimap"):
        for path in _images(scan, roots, suffix):
            if suffix == "noise" or _description(path) == ["noise"]:
                return path
    return None


def find_label_images(scan: Scan, roots: Sequence[Path], taken: Collection[str]) -> dict[str, Path]:
    """Return label images by the name that their tables will have, which is none of ``taken``."""
    found: dict[str, Path] = {}
    for path in _images(scan, roots, "dseg"):
        name = describe_labels(path)
        if name in RESERVED_NAMES or name in taken:
            name += "Supplied"
        found.setdefault(name, path)
    return found


def describe_labels(path: Path) -> str:
    """Return a name for a label image, by joining its descriptive entities in camel case."""
    first, *others = _description(path) or ["custom"]
    capitalised = [word[:1].upper() + word[1:] for word in others]
    return names.label(first + "".join(capitalised))


def _description(path: Path) -> list[str]:
    """Return the values of the entities that say what an image shows, not whose it is."""
    whose = (*names.RAW_ENTITIES, "space", "res")
    return [value for key, value in names.entities(path).items() if key not in whose]


def _images(scan: Scan, roots: Sequence[Path], suffix: str) -> Iterator[Path]:
    """Yield the images that belong to this scan and lie in its space, the best match first."""
    subject = names.entities(scan.reference.path)["sub"]
    for root in roots:
        paths = (root / f"sub-{subject}").rglob(f"sub-*_{suffix}.nii*")
        matching = [path for path in paths if _is_in_space(path, scan) and _is_of(path, scan)]
        yield from sorted(matching, key=_rank)


def _raw_entities(path: Path) -> dict[str, str]:
    entities = names.entities(path)
    return {key: entities[key] for key in names.RAW_ENTITIES if key in entities}


def _is_in_space(path: Path, scan: Scan) -> bool:
    # An image that names no space is in that of its folder. For anat/, that is the T1w's.
    implied = "other" if path.parent.name in _OTHER_MODALITIES else "dwi"
    space = names.entities(path).get("space", implied)
    of_scan = names.entities(scan.reference.path)
    if "space" in of_scan:
        return space == of_scan["space"]
    return space in _SCANNER_SPACES


def _is_of(path: Path, scan: Scan) -> bool:
    """Whether an image's entities fit the scan's reference run, or the scan as a whole."""
    stated = _raw_entities(path).items()
    of_run = names.entities(scan.reference.path).items()
    of_scan = names.entities(scan.prefix).items()
    return stated <= of_run or stated <= of_scan


def _rank(path: Path) -> tuple[bool, int, Path]:
    """Sort images in ``dwi`` folders first, and among them those with the most entities."""
    return path.parent.name != "dwi", -len(_raw_entities(path)), path
