"""One acquired series, read and checked."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hydiprep.acquisition import Gradients, Timing
from hydiprep.acquisition.gradient_files import read_table
from hydiprep.acquisition.timing import read_timing
from hydiprep.bids import names, parts, sidecars
from hydiprep.errors import InputError
from hydiprep.findings import (
    Finding,
    finding,
)
from hydiprep.io.images import Image
from hydiprep.numerics.grid import Grid
from hydiprep.settings import Settings

_DIRECTIONS = {axis + sign for axis in "ijk" for sign in ("", "-")}
_DERIVED_TYPES = {"ADC", "FA", "COLFA", "TRACEW", "EXP"}


@dataclass(frozen=True, eq=False)
class Run:
    """``volumes`` are those of the image to use, and ``gradients`` their encoding."""

    path: Path
    bval_file: Path
    bvec_file: Path
    grid: Grid
    metadata: dict[str, Any]
    volumes: np.ndarray
    gradients: Gradients
    warnings: tuple[Finding, ...] = ()
    complex_files: tuple[Path, ...] = ()  # magnitude and phase, or real and imaginary parts

    @property
    def is_real_valued(self) -> bool:
        """Whether the phase was removed elsewhere."""
        return parts.part_of(self.path) == "real" and not self.complex_files

    @property
    def phase(self) -> str | None:
        """The phase encoding, such as ``j-``; or just its axis, unless it `has_polarity`."""
        return phase_direction(self.metadata)

    @property
    def has_polarity(self) -> bool:
        return has_polarity(self.metadata)

    def select(self, chosen: np.ndarray) -> "Run":
        return replace(self, volumes=self.volumes[chosen], gradients=self.gradients.select(chosen))


def phase_direction(metadata: dict[str, Any]) -> str | None:
    """Return the direction; or the axis, which is all that converters know for most vendors."""
    axis = _direction(metadata.get("PhaseEncodingAxis"))
    return _direction(metadata.get("PhaseEncodingDirection")) or (axis and axis[0])


def has_polarity(metadata: dict[str, Any]) -> bool:
    return bool(_direction(metadata.get("PhaseEncodingDirection")))


def _direction(stated: object) -> str | None:
    direction = str(stated).lower().rstrip("+").translate(str.maketrans("xyz", "ijk"))
    return direction if direction in _DIRECTIONS else None


def read_runs(path: Path, root: Path, settings: Settings, verify: bool = True) -> Iterator[Run]:
    """Yield the run; or one for each echo time and pulse timing that it holds.

    Pulse timings share the b0s of their echo time. A map made by the scanner gives nothing.
    """
    metadata = sidecars.metadata(path, root)
    image_types = {word.upper() for word in sidecars.strings(metadata, "ImageType")}
    if "DERIVED" in image_types and image_types & _DERIVED_TYPES:
        return
    if path.suffix == ".gz" and path.with_suffix("").exists():
        raise InputError(path, f"stands beside {names.stem(path)}.nii, which was used. Remove one.")
    image = Image(path)
    if verify:
        image.verify()
    if image.slice_axis is not None:  # BIDS falls back on the header
        metadata = {"SliceEncodingDirection": "ijk"[image.slice_axis]} | metadata
    # Beside a magnitude image, parts that will not be used cannot spoil it.
    unused = settings.ignores("phase") and parts.part_of(path) == "mag"
    pair = None if unused else parts.complex_pair(path)
    if pair:
        _check_pair(pair, image, verify)
    bval_file, bvec_file = sidecars.gradient_files(path, root)
    table = read_table(bval_file, bvec_file, image, settings.b0_threshold)
    weighted = np.isin(np.arange(image.n_volumes), table.volumes[table.bvals > 0])
    given = {"SmallDelta": settings.small_delta, "BigDelta": settings.big_delta}
    fields = metadata | {key: value for key, value in given.items() if value}
    timings, warnings = read_timing(fields, image.n_volumes, path, weighted)
    if doubt := image.orientation_doubt:
        warnings.append(finding("orientation-uncertain", file=path.name, problem=doubt))
    echoes = sidecars.echo_times(metadata, image.n_volumes, path)
    for values, what in ((timings, "pulse timings"), (echoes, "echo times")):
        if (count := len(set(filter(None, values)))) > 1:
            warnings.append(finding("run-split", file=path.name, count=count, what=what))
    for echo, timing in _contrasts(echoes, timings, table.volumes):
        gradients = Gradients(
            table.bvals, table.bvecs, timing, settings.b0_threshold, settings.shell_tolerance
        )
        run = Run(
            path,
            bval_file,
            bvec_file,
            image.grid,
            metadata | {"EchoTime": echo} if echo else metadata,
            table.volumes,
            gradients,
            (*table.warnings, *warnings),
            pair or (),
        )
        own = [echoes[k] == echo and timings[k] in (None, timing) for k in table.volumes]
        yield run.select(np.array(own, bool))


def _contrasts(
    echoes: list[float | None], timings: list[Timing | None], volumes: np.ndarray
) -> Iterator[tuple[float | None, Timing | None]]:
    for echo in dict.fromkeys(echoes[k] for k in volumes) or [None]:
        own = dict.fromkeys(timings[k] for k in volumes if echoes[k] == echo and timings[k])
        yield from ((echo, timing) for timing in own or [None])


def _check_pair(pair: tuple[Path, Path], image: Image, verify: bool) -> None:
    """Raise `InputError` unless both parts of a complex series can be read, and match it."""
    for other in (Image(path) for path in pair if path != image.path):
        if not other.grid.matches(image.grid) or other.n_volumes != image.n_volumes:
            raise InputError(
                other.path,
                f"has other voxels or volumes than {image.path.name}. Convert it again, or pass"
                " --ignore phase.",
            )
        if verify:
            other.verify()
