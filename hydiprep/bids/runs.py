"""Reading and checking a run, which is one acquired series."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hydiprep.acquisition import Gradients, Timing
from hydiprep.acquisition.gradient_files import read_table
from hydiprep.acquisition.timing import read_timing
from hydiprep.bids import names, parts, sidecars
from hydiprep.errors import InputError
from hydiprep.findings import Finding, finding
from hydiprep.io.images import Image
from hydiprep.numerics.grid import Grid
from hydiprep.settings import Settings

_DIRECTIONS = {"i", "i-", "j", "j-", "k", "k-"}
# These words of ImageType, beside DERIVED, mark a map that the scanner computed.
_DERIVED_TYPES = {"ADC", "FA", "COLFA", "TRACEW", "EXP"}


@dataclass(frozen=True, eq=False)
class Run:
    """A series with its files and metadata.

    ``volumes`` holds the indices of the image's volumes that are used, and ``gradients`` their
    encoding.
    """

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
        """Whether the sidecar states the direction of the phase encoding, and not just its axis."""
        return has_polarity(self.metadata)

    def select(self, chosen: np.ndarray) -> "Run":
        """Return the run with only some of its volumes."""
        return replace(self, volumes=self.volumes[chosen], gradients=self.gradients.select(chosen))


def first_with_b0(runs: Sequence[Run]) -> Run:
    """Return the first run that has a b0, or else the first run."""
    for run in runs:
        if run.gradients.is_b0.any():
            return run
    return runs[0]


def phase_direction(metadata: dict[str, Any]) -> str | None:
    """Return the phase-encoding direction, or else its axis, which is all that many files state."""
    direction = _direction(metadata.get("PhaseEncodingDirection"))
    if direction:
        return direction
    axis = _direction(metadata.get("PhaseEncodingAxis"))
    return axis[0] if axis else None


def has_polarity(metadata: dict[str, Any]) -> bool:
    """Whether a sidecar has a valid ``PhaseEncodingDirection``."""
    return bool(_direction(metadata.get("PhaseEncodingDirection")))


def _direction(stated: object) -> str | None:
    """Return a direction as BIDS spells it. Older files have such spellings as ``y+``."""
    direction = str(stated).lower().rstrip("+").translate(str.maketrans("xyz", "ijk"))
    return direction if direction in _DIRECTIONS else None


def read_runs(path: Path, root: Path, settings: Settings, verify: bool = True) -> Iterator[Run]:
    """Yield the run that an image holds, or one run for each of its echo times and pulse timings.

    Pulse timings share the b0s of their echo time. A map made by the scanner yields nothing.
    """
    metadata = sidecars.metadata(path, root)
    if _is_scanner_map(metadata):
        return
    image = _open_image(path, verify)
    if image.slice_axis is not None:  # BIDS falls back on the header
        metadata = {"SliceEncodingDirection": "ijk"[image.slice_axis]} | metadata
    complex_files = _complex_files(path, image, settings, verify)
    bval_file, bvec_file = sidecars.gradient_files(path, root)
    table = read_table(bval_file, bvec_file, image, settings.b0_threshold)

    is_weighted = np.isin(np.arange(image.n_volumes), table.volumes[table.bvals > 0])
    given = {"SmallDelta": settings.small_delta, "BigDelta": settings.big_delta}
    overrides = {key: value for key, value in given.items() if value}
    timings, warnings = read_timing(metadata | overrides, image.n_volumes, path, is_weighted)
    doubt = image.orientation_doubt
    if doubt:
        warnings.append(finding("orientation-uncertain", file=path.name, problem=doubt))
    echoes = sidecars.echo_times(metadata, image.n_volumes, path)
    warnings += _warn_of_split(timings, "pulse timings", path)
    warnings += _warn_of_split(echoes, "echo times", path)

    for echo, timing in _contrasts(echoes, timings, table.volumes):
        gradients = Gradients(
            table.bvals, table.bvecs, timing, settings.b0_threshold, settings.shell_tolerance
        )
        run = Run(
            path=path,
            bval_file=bval_file,
            bvec_file=bvec_file,
            grid=image.grid,
            metadata=(metadata | {"EchoTime": echo}) if echo else metadata,
            volumes=table.volumes,
            gradients=gradients,
            warnings=(*table.warnings, *warnings),
            complex_files=complex_files,
        )
        belongs = [echoes[k] == echo and timings[k] in (None, timing) for k in table.volumes]
        yield run.select(np.array(belongs, bool))


def _is_scanner_map(metadata: dict[str, Any]) -> bool:
    image_types = {word.upper() for word in sidecars.strings(metadata, "ImageType")}
    return "DERIVED" in image_types and bool(image_types & _DERIVED_TYPES)


def _open_image(path: Path, verify: bool) -> Image:
    if path.suffix == ".gz" and path.with_suffix("").exists():
        raise InputError(path, f"stands beside {names.stem(path)}.nii, which was used. Remove one.")
    image = Image(path)
    if verify:
        image.verify()
    return image


def _complex_files(path: Path, image: Image, settings: Settings, verify: bool) -> tuple[Path, ...]:
    """Return the two parts of a complex series, if it has them and they will be used."""
    # Under --ignore phase a magnitude needs no other part, so a faulty one must not fail the run.
    if settings.ignores("phase") and parts.part_of(path) == "mag":
        return ()
    pair = parts.complex_pair(path)
    if not pair:
        return ()
    _check_pair(pair, image, verify)
    return pair


def _warn_of_split(values: Sequence[object], what: str, path: Path) -> list[Finding]:
    count = len({value for value in values if value})
    if count > 1:
        return [finding("run-split", file=path.name, count=count, what=what)]
    return []


def _contrasts(
    echoes: list[float | None], timings: list[Timing | None], volumes: np.ndarray
) -> Iterator[tuple[float | None, Timing | None]]:
    """Yield each combination of echo time and pulse timing. None stands for one that is unknown."""
    distinct_echoes = list(dict.fromkeys(echoes[k] for k in volumes))
    for echo in distinct_echoes or [None]:
        stated = [timings[k] for k in volumes if echoes[k] == echo and timings[k]]
        for timing in dict.fromkeys(stated or [None]):
            yield echo, timing


def _check_pair(pair: tuple[Path, Path], image: Image, verify: bool) -> None:
    """Raise `InputError` unless both parts of a complex series can be read, and match it."""
    for path in pair:
        if path == image.path:
            continue
        other = Image(path)
        if not other.grid.matches(image.grid) or other.n_volumes != image.n_volumes:
            raise InputError(
                other.path,
                f"has other voxels or volumes than {image.path.name}. Convert it again, or pass"
                " --ignore phase.",
            )
        if verify:
            other.verify()
