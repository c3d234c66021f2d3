"""Choosing the field map of each run, from the links that BIDS provides.

A field comes from a pair of b0s with opposite phase encodings (*blips*), or from a gradient-echo
map.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hydiprep.acquisition.gradient_files import read_bvals
from hydiprep.bids import names, parts, sidecars
from hydiprep.bids.blips import Blip, first_blip, readout_time
from hydiprep.bids.gradient_echo import SUFFIXES, GradientEcho, family, read_gradient_echo
from hydiprep.bids.runs import Run, first_with_b0
from hydiprep.errors import InputError
from hydiprep.io.images import Image
from hydiprep.numerics.grid import Grid


@dataclass(frozen=True)
class FieldSource:
    """The images from which the field of some runs of a scan is estimated.

    Attributes
    ----------
    runs : tuple of int
        The indices of those runs in the scan.
    blips : tuple of Blip
        A b0 with the encoding of the first of those runs, and then an opposite one. If the polarity
        is not stated, all b0s that might be opposite follow, and their distortions decide later.
    echoes : GradientEcho, optional
        A gradient-echo map, in place of ``blips``.
    """

    runs: tuple[int, ...]
    blips: tuple[Blip, ...] = ()
    echoes: GradientEcho | None = None

    @property
    def is_guess(self) -> bool:
        """Whether the polarity of a blip is not stated."""
        return not all(blip.signed for blip in self.blips)

    @property
    def files(self) -> list[Path]:
        """The images that are read."""
        if self.echoes:
            return family(self.echoes.maps[0])
        return [blip.path for blip in self.blips]


class _RunSet(NamedTuple):
    """Runs that have the same phase axis, and are linked to the same images."""

    axis: str
    links: frozenset[Path]
    numbers: list[int]


class Fieldmaps:
    """The runs and images that may serve to correct the distortion of one session.

    Parameters
    ----------
    runs : sequence of Run
        All runs of the session.
    images : sequence of Path
        The subject's ``fmap`` images and ``sbref``s, of every session.
    root : Path
    b0_threshold : float

    Attributes
    ----------
    faults : dict of Path to str
        Why an image that was asked for cannot be used.
    """

    def __init__(
        self, runs: Sequence[Run], images: Sequence[Path], root: Path, b0_threshold: float
    ) -> None:
        self._runs = runs
        self._images = images
        self._root = root
        self._b0_threshold = b0_threshold
        self._metadata = cache(self._read_metadata)
        self.faults: dict[Path, str] = {}

    def sources(self, group: Sequence[Run]) -> list[FieldSource] | str:
        """Return a source for each set of runs that shares a field, or say why there is none."""
        if not all(run.phase for run in group):
            return "the sidecar gives no PhaseEncodingDirection or PhaseEncodingAxis"
        sources: list[FieldSource] = []
        first_of_axis: dict[str, int] = {}  # an index into `sources`
        for axis, links, numbers in self._sets_of_runs(group):
            source = None
            if links or axis not in first_of_axis:
                source = self._source(group, numbers, links)
            if source:
                first_of_axis.setdefault(axis, len(sources))
                sources.append(source)
            elif axis in first_of_axis:
                # Runs without a field of their own share the first one that has their phase axis.
                index = first_of_axis[axis]
                runs = tuple(sorted((*sources[index].runs, *numbers)))
                sources[index] = replace(sources[index], runs=runs)
            else:
                return self._why_none(links)
        return sources

    def linked(self, run: Run) -> list[Path]:
        """Return the images that a run's ``B0FieldSource`` names, or else those intended for it."""
        wanted = _field_sources(run)
        identified = self._with_identifier(wanted or _field_identifiers(run.metadata), run)
        intended = [path for path in self._images if self._is_intended_for(path, run)]
        names_another_image = wanted and set(identified) - {run.path}
        chosen = identified if names_another_image or not intended else intended
        members = []
        for path in chosen:
            members += family(path)
        return list(dict.fromkeys(members))

    def unusable_for(self, run: Run) -> list[Path]:
        """Return the faulty images that are linked to a run, or may be, as their links are lost."""
        linked = self.linked(run)
        unreadable = [
            path
            for path in self._images
            if _session_dir(path) == _session_dir(run.path) and not self._metadata(path)
        ]
        return [path for path in (*linked, *unreadable) if path in self.faults]

    def _with_identifier(self, identifiers: set[str], run: Run) -> list[Path]:
        """Return the runs and the images whose ``B0FieldIdentifier`` is one of these."""
        paths = dict.fromkeys([*(other.path for other in self._runs), *self._images])
        found = [path for path in paths if identifiers & _field_identifiers(self._metadata(path))]
        # The same identifier is often used in every session, so prefer the run's own session.
        in_session = [path for path in found if _session_dir(path) == _session_dir(run.path)]
        if set(in_session) - {run.path}:
            return in_session
        return found

    def _is_intended_for(self, path: Path, run: Run) -> bool:
        targets = sidecars.strings(self._metadata(path), "IntendedFor")
        stems = {names.stem(target.replace("\\", "/")) for target in targets}
        return names.stem(run.path) in stems

    def _sets_of_runs(self, group: Sequence[Run]) -> list[_RunSet]:
        """Sort runs into sets by their phase axis and their links. Sets with links come first."""
        numbers_of: dict[tuple[str, frozenset[Path]], list[int]] = {}
        for number, run in enumerate(group):
            key = _phase_axis(run), frozenset(self.linked(run))
            numbers_of.setdefault(key, []).append(number)
        sets = [_RunSet(axis, links, numbers) for (axis, links), numbers in numbers_of.items()]
        return sorted(sets, key=lambda run_set: not run_set.links)

    def _note_fault(self, path: Path, error: InputError) -> None:
        self.faults[path] = f"{Path(error.path).name} {error.problem.rstrip('.')}"

    def _read_metadata(self, path: Path) -> dict[str, object]:
        try:
            return sidecars.metadata(path, self._root)
        except InputError as error:
            self._note_fault(path, error)
            return {}

    def _source(
        self, group: Sequence[Run], numbers: list[int], links: frozenset[Path]
    ) -> FieldSource | None:
        """Return the best source of the field for the runs of ``group`` with these numbers."""
        runs = [group[number] for number in numbers]
        reference = first_with_b0(runs)
        grid = reference.grid
        linked_runs = [run for run in self._runs if run.path in links]
        unclaimed_runs = [run for run in self._runs if not _serves_another_field(run, reference)]

        of_links = _blips_of_runs([reference, *linked_runs], grid)
        of_links += self._blips_of_images(sorted(links), grid)
        of_group = _blips_of_runs([reference, *group], grid)
        of_session = _blips_of_runs([reference, *unclaimed_runs], grid)
        echoes = self._echoes(sorted(links), runs)
        self._note_other_axes(of_links, reference)

        # What a run names as its source comes first. Otherwise a pair of b0s does, because it shows
        # the distortion itself.
        if links and "B0FieldSource" in reference.metadata:
            choices = [of_links, echoes, of_group, of_session]
        else:
            choices = [of_group, of_links, echoes, of_session]
        for choice in choices:
            if isinstance(choice, GradientEcho):
                return FieldSource(tuple(numbers), echoes=choice)
            blips = _opposites(choice or [], reference)
            if blips:
                return FieldSource(tuple(numbers), blips)
        return None

    def _note_other_axes(self, blips: list[Blip], reference: Run) -> None:
        """Record linked blips along another phase axis, unless some run has that axis."""
        across = [blip for blip in blips if blip.axis != _phase_axis(reference)]
        if not across or any(_phase_axis(run) == across[0].axis for run in self._runs):
            return
        for blip in across:
            self.faults[blip.path] = f"its phase axis is not that of {reference.path.name}"

    def _read_b0s(self, path: Path) -> tuple[np.ndarray, Grid]:
        """Return the indices of an image's b0s, and its grid. With no bval file, all are b0s."""
        image = Image(path)
        image.verify()
        b0s = np.arange(image.n_volumes)
        tables = sidecars.Inheritance(self._root).applicable(path, ".bval")
        if tables:
            b0s = b0s[read_bvals(tables[-1], image.n_volumes) <= self._b0_threshold]
        return b0s, image.grid

    def _blips_of_images(self, paths: Sequence[Path], grid: Grid) -> Iterator[Blip]:
        """Yield the first b0 of each usable ``epi`` or ``sbref`` image."""
        for path in paths:
            if names.suffix(path) not in ("epi", "sbref"):
                continue
            if not parts.stands_for_series(path):  # the link may be on any part of a complex image
                path = parts.sibling(path, "mag") or parts.sibling(path, "real") or path
            try:
                b0s, image_grid = self._read_b0s(path)
            except InputError as error:
                self._note_fault(path, error)
                continue
            blip = first_blip(path, b0s, self._metadata(path), image_grid, grid)
            if blip and parts.stands_for_series(path):
                yield blip
            else:
                fault = "it has no magnitude b0 along a phase axis of the scan"
                self.faults.setdefault(path, fault)

    def _echoes(self, paths: Sequence[Path], runs: Sequence[Run]) -> GradientEcho | None:
        """Return the first usable gradient-echo map. It needs the readout time of every run."""
        for path in paths:
            if names.suffix(path) not in SUFFIXES:
                continue
            try:
                echoes = read_gradient_echo(path, self._root)
                for run in runs:
                    if not readout_time(run.metadata, run.grid):
                        raise InputError(run.path, "has no TotalReadoutTime")
                return echoes
            except InputError as error:
                self._note_fault(path, error)
        return None

    def _why_none(self, links: frozenset[Path]) -> str:
        """Return the likeliest reason why runs with these links have no field."""
        fieldmaps = [path for path in self._images if path.parent.name == "fmap"]
        for path in (*sorted(links), *fieldmaps):
            if path in self.faults:
                return f"{path.name} is unusable: {self.faults[path]}"
        sessions = {_session_dir(run.path) for run in self._runs}
        in_session = [path for path in fieldmaps if _session_dir(path) in sessions]
        if in_session and not links:
            return f"no IntendedFor or B0FieldSource links {in_session[0].name}"
        return "there is no b0 with the opposite phase encoding"


def _session_dir(path: Path) -> Path:
    return path.parent.parent


def _phase_axis(run: Run) -> str:
    return str(run.phase)[0]


def _field_sources(run: Run) -> set[str]:
    return set(sidecars.strings(run.metadata, "B0FieldSource"))


def _field_identifiers(metadata: dict[str, Any]) -> set[str]:
    return set(sidecars.strings(metadata, "B0FieldIdentifier"))


def _serves_another_field(run: Run, reference: Run) -> bool:
    """Whether a run belongs to a field other than the one that the reference asks for."""
    wanted = _field_sources(reference)
    offered = _field_identifiers(run.metadata)
    return bool(wanted and offered and not wanted & offered)


def _blips_of_runs(runs: Sequence[Run], grid: Grid) -> list[Blip]:
    blips = []
    for run in runs:
        b0s = run.volumes[run.gradients.is_b0]
        blip = first_blip(run.path, b0s, run.metadata, run.grid, grid)
        if blip:
            blips.append(blip)
    return blips


def _opposites(blips: list[Blip], reference: Run) -> tuple[Blip, ...]:
    """Return a b0 with the reference's encoding, and then its opposite, or all that may be that."""
    blips = [blip for blip in dict.fromkeys(blips) if blip.axis == _phase_axis(reference)]
    pairs = []
    for forward, reverse in product(blips, blips):
        if forward.direction == reference.phase and forward.opposes(reverse):
            pairs.append((forward, reverse))
    if pairs and reference.has_polarity:
        for forward, reverse in pairs:
            if forward.has_contrast_of(reverse):
                return forward, reverse
        return pairs[0]

    # No pair is stated to be opposite, so offer every b0 whose relative polarity is unknown.
    if not blips or blips[0].path != reference.path:
        return ()
    forward, *others = blips
    candidates = [blip for blip in others if not (blip.signed and forward.signed)]
    return (forward, *candidates) if candidates else ()
