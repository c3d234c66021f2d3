"""Gradient-echo field maps in BIDS's three forms: a phase difference, two phases, or a field."""

import math
from pathlib import Path
from typing import Any, NamedTuple

from hydiprep.bids import names, sidecars
from hydiprep.errors import InputError
from hydiprep.io.images import Image

SUFFIXES = ("phasediff", "phase1", "phase2", "fieldmap", "magnitude", "magnitude1", "magnitude2")
_FORMS = ("phasediff",), ("phase1", "phase2"), ("fieldmap",)
_MAGNITUDES = ("magnitude1", "magnitude", "magnitude2")  # in order of preference
_HZ_PER_TESLA = 42.577478e6  # the gyromagnetic ratio of the proton, over 2π
_HZ_PER_UNIT = {"hz": 1.0, "rad/s": 1 / (2 * math.pi), "t": _HZ_PER_TESLA}
_TURN_PER_UNIT = {
    "mrad": 2000 * math.pi,
    **dict.fromkeys(("rad", "radian", "radians"), 2 * math.pi),
    **dict.fromkeys(("deg", "degree", "degrees"), 360.0),
}
_LONGEST_ECHO = 0.2  # seconds; a longer echo time must have been written in milliseconds


class GradientEcho(NamedTuple):
    """The images of a gradient-echo field map, and how to turn them into Hz.

    Attributes
    ----------
    magnitude : Path or None
    maps : tuple of Path
        One field, one phase difference, or the phases of two echoes.
    hz_per_unit : float, optional
        For a field, the factor that gives Hz.
    echo_spacing : float, optional
        For phases, the time between the echoes in seconds.
    turn : float, optional
        For phases, one turn in the sidecar's ``Units``, if it states any.
    """

    magnitude: Path | None
    maps: tuple[Path, ...]
    hz_per_unit: float | None = None
    echo_spacing: float | None = None
    turn: float | None = None


def family(path: Path) -> list[Path]:
    """Return all images of the gradient-echo map that this one is part of, or else itself."""
    if names.suffix(path) not in SUFFIXES:
        return [path]
    start = names.stem(path).rpartition("_")[0]
    members = []
    for suffix in SUFFIXES:
        members += names.existing_images(path.parent, f"{start}_{suffix}")
    return members


def read_gradient_echo(path: Path, root: Path) -> GradientEcho:
    """Return the map that an image belongs to.

    Raises
    ------
    InputError
        If it is incomplete or unreadable.
    """
    magnitude, maps = _find_images(path)
    images = [Image(member) for member in (magnitude, *maps) if member]
    for image in images:
        image.verify()
        if not image.grid.matches(images[0].grid):
            raise InputError(image.path, f"is not on the grid of {images[0].path.name}")
    metadata = [sidecars.metadata(member, root) for member in maps]
    units = str(metadata[0].get("Units")).lower()
    if names.suffix(maps[0]) == "fieldmap":
        if units not in _HZ_PER_UNIT:
            raise InputError(maps[0], "has no Units of Hz, rad/s or T")
        return GradientEcho(magnitude, maps, hz_per_unit=_HZ_PER_UNIT[units])
    spacing = _echo_spacing(metadata, maps[0])
    turn_in_units = _TURN_PER_UNIT | {"hz": 1 / spacing, "rad/s": 2 * math.pi / spacing}
    return GradientEcho(magnitude, maps, echo_spacing=spacing, turn=turn_in_units.get(units))


def _find_images(path: Path) -> tuple[Path | None, tuple[Path, ...]]:
    """Return the magnitude image and the maps of the family of an image."""
    by_suffix = {names.suffix(member): member for member in family(path)}
    complete_forms = [form for form in _FORMS if by_suffix.keys() >= set(form)]
    if not complete_forms:
        raise InputError(path, "has no phasediff, phase1 with phase2, or fieldmap beside it")
    maps = tuple(by_suffix[suffix] for suffix in complete_forms[0])
    for suffix in _MAGNITUDES:
        if suffix in by_suffix:
            return by_suffix[suffix], maps
    return None, maps


def _echo_spacing(metadata: list[dict[str, Any]], source: Path) -> float:
    """Return the seconds between two echoes, from the sidecar of each of the one or two maps."""
    if len(metadata) == 1:
        keys = "EchoTime1 and EchoTime2"
        first = sidecars.number(metadata[0], "EchoTime1")
        second = sidecars.number(metadata[0], "EchoTime2")
    else:
        keys = "EchoTime"
        first = sidecars.number(metadata[0], "EchoTime")
        second = sidecars.number(metadata[1], "EchoTime")
    if not (first and second) or first == second:
        raise InputError(source, f"has no two different {keys}")
    seconds_per_unit = 0.001 if max(first, second) > _LONGEST_ECHO else 1
    return seconds_per_unit * (second - first)
