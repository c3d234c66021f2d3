"""Gradient-echo field maps in BIDS's three forms: a phase difference, two phases, or a field."""

import math
from pathlib import Path
from typing import NamedTuple

from hydiprep.bids import names, sidecars
from hydiprep.errors import InputError
from hydiprep.io.images import Image

SUFFIXES = ("phasediff", "phase1", "phase2", "fieldmap", "magnitude", "magnitude1", "magnitude2")
_HZ_PER_UNIT = {"hz": 1.0, "rad/s": 1 / (2 * math.pi), "t": 42.577478e6}
_TURN_PER_UNIT = {"mrad": 2000 * math.pi, "deg": 360.0, "degree": 360.0, "degrees": 360.0}
_LONGEST_ECHO = 0.2  # s; above it, the time is in milliseconds


class GradientEcho(NamedTuple):
    """``maps`` holds one field, one phase difference, or the phases of two echoes.

    A field is ``hz_per_unit`` times its values, and phases are ``echo_spacing`` seconds apart.
    ``turn`` is one turn of phase in the sidecar's Units, if it states any.
    """

    magnitude: Path
    maps: tuple[Path, ...]
    hz_per_unit: float | None = None
    echo_spacing: float | None = None
    turn: float | None = None


def family(path: Path) -> list[Path]:
    """Return the images that make one gradient-echo map with this one; or it alone."""
    if names.suffix(path) not in SUFFIXES:
        return [path]
    start = names.stem(path).rpartition("_")[0]
    found = (path.with_name(f"{start}_{s}{e}") for s in SUFFIXES for e in (".nii", ".nii.gz"))
    return [own for own in found if own.exists() or own.is_symlink()]


def read_gradient_echo(path: Path, root: Path) -> GradientEcho:
    """Return the map that an image belongs to.

    Raises
    ------
    InputError
        If it is incomplete or unreadable.
    """
    own = {names.suffix(member): member for member in family(path)}
    magnitude = next((own[s] for s in ("magnitude1", "magnitude", "magnitude2") if s in own), None)
    forms = ("phasediff",), ("phase1", "phase2"), ("fieldmap",)
    maps = next((tuple(map(own.__getitem__, f)) for f in forms if own.keys() >= set(f)), ())
    if not maps:
        raise InputError(path, "has no phasediff, phase1 with phase2, or fieldmap beside it")
    if not magnitude:
        raise InputError(maps[0], "has no magnitude image beside it")
    images = [Image(member) for member in (magnitude, *maps)]
    for image in images:
        image.verify()
        if not image.grid.matches(images[0].grid):
            raise InputError(image.path, f"is not on the grid of {magnitude.name}")
    fields = [sidecars.metadata(member, root) for member in maps]
    if names.suffix(maps[0]) == "fieldmap":
        if (scale := _HZ_PER_UNIT.get(str(fields[0].get("Units")).lower())) is None:
            raise InputError(maps[0], "has no Units of Hz, rad/s or T")
        return GradientEcho(magnitude, maps, hz_per_unit=scale)
    keys = ("EchoTime1", "EchoTime2") if len(maps) == 1 else ("EchoTime", "EchoTime")
    first, second = sidecars.number(fields[0], keys[0]), sidecars.number(fields[-1], keys[1])
    if not (first and second) or first == second:
        raise InputError(maps[0], f"has no two different {' and '.join(dict.fromkeys(keys))}")
    scale = 0.001 if max(first, second) > _LONGEST_ECHO else 1
    spacing = scale * (second - first)
    turns = _TURN_PER_UNIT | {"hz": 1 / spacing, "rad/s": 2 * math.pi / spacing}
    turn = turns.get(str(fields[0].get("Units")).lower())
    return GradientEcho(magnitude, maps, echo_spacing=spacing, turn=turn)
