"""Which field map serves which runs, as BIDS links them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from hydiprep.acquisition.gradient_files import read_bvals
from hydiprep.bids import names, parts, sidecars
from hydiprep.bids.blips import Blip, first_blip, readout_time
from hydiprep.bids.gradient_echo import SUFFIXES, GradientEcho, family, read_gradient_echo
from hydiprep.bids.runs import Run
from hydiprep.errors import InputError
from hydiprep.io.images import Image
from hydiprep.numerics.grid import Grid


@dataclass(frozen=True)
class FieldSource:
    """What gives the field of some runs of a scan.

    Attributes
    ----------
    runs : tuple of int
        Their places in the scan.
    blips : tuple of Blip
        A b0 that is encoded as the first of those runs, and then an opposite one. If the polarity
        is not stated, all that might be opposite follow, and the images decide.
    echoes : GradientEcho, optional
        In place of ``blips``.
    """

    runs: tuple[int, ...]
    blips: tuple[Blip, ...] = ()
    echoes: GradientEcho | None = None

    @property
    def is_guess(self) -> bool:
        return not all(blip.signed for blip in self.blips)

    @property
    def files(self) -> list[Path]:
        return family(self.echoes.magnitude) if self.echoes else [blip.path for blip in self.blips]


class Fieldmaps:
    """What a subject offers for the distortion correction of one session.

    Parameters
    ----------
    runs : sequence of Run
        Of the session.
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
        self._runs, self._images, self._root, self._b0_threshold = runs, images, root, b0_threshold
        self._metadata = cache(self._read_metadata)
        self.faults: dict[Path, str] = {}

    def sources(self, group: Sequence[Run]) -> list[FieldSource] | str:
        """Return a source for each set of runs that shares a field, or why there is none."""
        if not all(run.phase for run in group):
            return "the sidecar gives no PhaseEncodingDirection or PhaseEncodingAxis"
        sets: dict[tuple[str, frozenset[Path]], list[int]] = {}
        for number, run in enumerate(group):
            sets.setdefault((str(run.phase)[0], frozenset(self.linked(run))), []).append(number)
        found: list[tuple[str, FieldSource]] = []
        # Runs that name no field of their own share that of the first with their phase axis.
        for (axis, links), own in sorted(sets.items(), key=lambda item: not item[0][1]):
            home = next((k for k, (other, _) in enumerate(found) if other == axis), None)
            source = None if home is not None and not links else self._source(group, own, links)
            if source:
                found.append((axis, source))
            elif home is not None:
                runs = tuple(sorted((*found[home][1].runs, *own)))
                found[home] = axis, replace(found[home][1], runs=runs)
            else:
                return self._why_none(links)
        return [source for _, source in found]

    def linked(self, run: Run) -> list[Path]:
        """Return the images that a run's ``B0FieldSource`` names, or else those intended for it."""
        wanted = set(sidecars.strings(run.metadata, "B0FieldSource"))
        own = wanted or set(sidecars.strings(run.metadata, "B0FieldIdentifier"))
        offered = [
            path
            for path in dict.fromkeys([*(other.path for other in self._runs), *self._images])
            if own & set(sidecars.strings(self._metadata(path), "B0FieldIdentifier"))
        ]
        # An identifier is often repeated in each session.
        session = run.path.parent.parent
        near = [path for path in offered if path.parent.parent == session]
        offered = near if set(near) - {run.path} else offered
        intended = [
            path
            for path in self._images
            for target in sidecars.strings(self._metadata(path), "IntendedFor")
            if names.stem(target.replace("\\", "/")) == names.stem(run.path)
        ]
        named = wanted and set(offered) - {run.path}
        chosen = offered if named or not intended else intended
        return list(dict.fromkeys(member for path in chosen for member in family(path)))

    def _note_fault(self, path: Path, error: InputError) -> None:
        self.faults[path] = f"{Path(error.path).name} {error.problem.rstrip('.')}"

    def _read_metadata(self, path: Path) -> dict[str, object]:
        try:
            return sidecars.metadata(path, self._root)
        except InputError as error:
            self._note_fault(path, error)
            return {}

    def _source(
        self, group: Sequence[Run], own: list[int], links: frozenset[Path]
    ) -> FieldSource | None:
        runs = [group[number] for number in own]
        reference = next((run for run in runs if run.gradients.is_b0.any()), runs[0])
        grid, linked = reference.grid, sorted(links)
        of_links = [
            *self._of_runs([reference, *(run for run in self._runs if run.path in links)], grid),
            *self._of_images(linked, grid),
        ]
        of_group = list(self._of_runs([reference, *group], grid))
        unlinked = (run for run in self._runs if not self._is_for_another(run, reference))
        of_session = list(self._of_runs([reference, *unlinked], grid))
        echoes = self._echoes(linked, runs)
        axis = str(reference.phase)[0]
        if across := [blip for blip in of_links if blip.direction[0] != axis]:
            serves_another = any(str(run.phase)[0] == across[0].direction[0] for run in self._runs)
            for blip in () if serves_another else across:
                self.faults[blip.path] = f"its phase axis is not that of {reference.path.name}"
        # What a run names comes first. Otherwise a pair, which shows the distortion itself, does.
        named = bool(links) and "B0FieldSource" in reference.metadata
        choices = (of_links, echoes, of_group) if named else (of_group, of_links, echoes)
        for choice in (*choices, of_session):
            if isinstance(choice, GradientEcho):
                return FieldSource(tuple(own), echoes=choice)
            if choice and (blips := _opposites(choice, reference)):
                return FieldSource(tuple(own), blips)
        return None

    def _is_for_another(self, run: Run, reference: Run) -> bool:
        wanted = set(sidecars.strings(reference.metadata, "B0FieldSource"))
        offered = set(sidecars.strings(run.metadata, "B0FieldIdentifier"))
        return bool(wanted and offered and not wanted & offered)

    def _of_runs(self, runs: Sequence[Run], grid: Grid) -> Iterator[Blip]:
        for run in runs:
            b0s = run.volumes[run.gradients.is_b0]
            yield from filter(None, [first_blip(run.path, b0s, run.metadata, run.grid, grid)])

    def _of_images(self, paths: Sequence[Path], grid: Grid) -> Iterator[Blip]:
        for path in paths:
            if names.suffix(path) not in ("epi", "sbref"):
                continue
            if not parts.stands_for_series(path):  # the link may be on any part
                path = parts.sibling(path, "mag") or parts.sibling(path, "real") or path
            try:
                (image := Image(path)).verify()
                b0s = np.arange(image.n_volumes)
                if tables := sidecars.applicable(path, self._root, ".bval"):
                    b0s = b0s[read_bvals(tables[-1], image.n_volumes) <= self._b0_threshold]
            except InputError as error:
                self._note_fault(path, error)
                continue
            blip = first_blip(path, b0s, self._metadata(path), image.grid, grid)
            if blip and parts.stands_for_series(path):
                yield blip
            else:
                self.faults.setdefault(
                    path, "it has no magnitude b0 along a phase axis of the scan"
                )

    def _echoes(self, paths: Sequence[Path], runs: Sequence[Run]) -> GradientEcho | None:
        for path in (path for path in paths if names.suffix(path) in SUFFIXES):
            try:
                found = read_gradient_echo(path, self._root)
                if untimed := [run for run in runs if not readout_time(run.metadata, run.grid)]:
                    raise InputError(untimed[0].path, "has no TotalReadoutTime")
                return found
            except InputError as error:
                self._note_fault(path, error)
        return None

    def _why_none(self, links: frozenset[Path]) -> str:
        near = [path for path in self._images if path.parent.name == "fmap"]
        if faulty := [path for path in (*sorted(links), *near) if path in self.faults]:
            return f"{faulty[0].name} is unusable: {self.faults[faulty[0]]}"
        sessions = {run.path.parent.parent for run in self._runs}
        if not links and (near := [path for path in near if path.parent.parent in sessions]):
            return f"no IntendedFor or B0FieldSource links {near[0].name}"
        return "there is no b0 with the opposite phase encoding"


def _opposites(blips: list[Blip], reference: Run) -> tuple[Blip, ...]:
    """Return a b0 that is encoded as the reference, and the one, or all, that may oppose it."""
    blips = [b for b in dict.fromkeys(blips) if b.direction[0] == str(reference.phase)[0]]
    pairs = [
        (a, b) for a in blips for b in blips if a.direction == reference.phase and a.opposes(b)
    ]
    if pairs and reference.has_polarity:
        return next((pair for pair in pairs if pair[0].has_contrast_of(pair[1])), pairs[0])
    if not blips or blips[0].path != reference.path:
        return ()
    unsure = [blip for blip in blips[1:] if not (blip.signed and blips[0].signed)]
    return (blips[0], *unsure) if unsure else ()
