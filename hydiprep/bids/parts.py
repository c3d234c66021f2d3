"""Complex series, which BIDS stores as two images that differ in their ``part`` entity."""

import re
from pathlib import Path

from hydiprep.bids import names

_PART = re.compile(r"_part-[^_]+")


def part_of(path: Path) -> str:
    """Return ``mag``, ``phase``, ``real`` or ``imag``. An image without a part is a magnitude."""
    return names.entities(path).get("part", "mag")


def sibling(path: Path, part: str) -> Path | None:
    """Return the image of another part of the same series, if there is one."""
    stems = []
    if "part" in names.entities(path):
        stems.append(_PART.sub(f"_part-{part}", names.stem(path)))
    without_part = _PART.sub("", names.stem(path))
    start, _, suffix = without_part.rpartition("_")
    stems.append(f"{start}_part-{part}_{suffix}")
    if part == "mag":
        stems.append(without_part)
    for stem in stems:
        images = names.existing_images(path.parent, stem)
        if images:
            return images[0]
    return None


def stands_for_series(path: Path) -> bool:
    """Whether this image names its series: the magnitude does, or else the real part."""
    return part_of(path) == "mag" or (part_of(path) == "real" and not sibling(path, "mag"))


def complex_pair(path: Path) -> tuple[Path, Path] | None:
    """Return the magnitude and the phase of a series, or else its real and imaginary parts."""
    phase = sibling(path, "phase")
    if phase and part_of(path) == "mag":
        return path, phase
    real, imaginary = sibling(path, "real"), sibling(path, "imag")
    return (real, imaginary) if real and imaginary else None
