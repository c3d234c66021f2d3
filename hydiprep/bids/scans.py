"""Grouping runs into scans. A scan is what is analysed together, under one name."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.bids import names
from hydiprep.bids.aspects import ASPECTS, READOUT_TIME, REPETITION_TIME, Aspect
from hydiprep.bids.runs import Run, first_with_b0
from hydiprep.findings import Finding, finding
from hydiprep.likeness import are_alike, kinds_of

_POLES = ("AP", "PA", "LR", "RL", "SI", "IS")
# Runs that differ in these are versions of the same measurements, and not further measurements.
_VERSION_ENTITIES = ("rec", "desc", "space", "echo")
_SAME_READOUT = 0.2  # 3 voxels of distortion then differ by about half a voxel
_SAME_SHELL = 0.03  # two runs share a shell, which shows their gain, if its b agrees within this


@dataclass(frozen=True, eq=False)
class Scan:
    """Runs that are merged. ``prefix`` starts the names of their derivatives.

    ``dropped`` names the volumes that a decision has taken out of each run.
    """

    prefix: str
    runs: tuple[Run, ...]
    notes: tuple[str, ...] = ()
    dropped: dict[str, str] = field(default_factory=dict)

    @cached_property
    def gradients(self) -> Gradients:
        """The gradient tables of the runs, one after the other."""
        parts = [run.gradients for run in self.runs]
        return replace(
            parts[0],
            bvals=np.concatenate([part.bvals for part in parts]),
            bvecs=np.vstack([part.bvecs for part in parts]),
            timing=next((part.timing for part in parts if part.timing), None),
        )

    @property
    def reference(self) -> Run:
        """The run of the first b0, to which every volume is aligned."""
        return first_with_b0(self.runs)

    def warnings(self) -> Iterator[Finding]:
        """Yield what was assumed in reading and in merging the runs."""
        for source, volumes in self.dropped.items():
            yield finding("dropped-by-decision", volumes=volumes, file=Path(source).name)
        for run in self.runs:
            yield from run.warnings
            if not run.gradients.is_b0.any() and not self._shares_a_shell(run):
                yield finding("run-without-b0", file=run.path.name)
        times = list(filter(None, (REPETITION_TIME.read(run.metadata) for run in self.runs)))
        if any(kinds_of(times, REPETITION_TIME.tolerance)):
            yield finding("repetition-times-differ", shortest=min(times), longest=max(times))

    def _shares_a_shell(self, run: Run) -> bool:
        other_bs = []
        for other in self.runs:
            if other is not run:
                other_bs += [shell.b for shell in other.gradients.shells]
        shells = run.gradients.shells
        return any(np.isclose(shell.b, other_bs, rtol=_SAME_SHELL).any() for shell in shells)


def group_runs(
    runs: Sequence[Run], separate: bool, can_unwarp: Callable[[Sequence[Run]], bool]
) -> list[Scan]:
    """Merge the runs of one session wherever that is valid.

    Parameters
    ----------
    runs : sequence of Run
    separate : bool
        Whether to make a scan of each run instead.
    can_unwarp : callable
        Tells whether the distortion of some runs can be corrected. Only then are runs with
        different phase encodings merged.

    Returns
    -------
    list of Scan
    """
    compatible = [[run] for run in runs] if separate else _compatible_groups(runs)
    groups = []
    for group in compatible:
        by_distortion: dict[tuple[str | None, str | None, int], list[Run]] = {}
        readouts = kinds_of((READOUT_TIME.read(run.metadata) for run in group), _SAME_READOUT)
        for run, readout in zip(group, readouts, strict=True):
            by_distortion.setdefault((*_distortion(run), readout or 0), []).append(run)
        if len(by_distortion) == 1 or can_unwarp(group):
            groups.append(group)
        else:
            groups.extend(by_distortion.values())

    scans = []
    for prefix, group in zip(_distinct_prefixes(groups), groups, strict=True):
        notes = () if separate else _why_apart(group, groups)
        scans.append(Scan(prefix, tuple(group), notes))
    return scans


def _compatible_groups(runs: Sequence[Run]) -> list[list[Run]]:
    """Put each run into the first group that has no run in conflict with it."""
    groups: list[list[Run]] = []
    for run in runs:
        for group in groups:
            if not any(_conflict(run, other) for other in group):
                group.append(run)
                break
        else:
            groups.append([run])
    return groups


def _distortion(run: Run) -> tuple[str | None, str | None]:
    """Return a key that is equal for runs with the same distortion.

    If the sidecar gives no polarity, a name such as ``dir-AP`` or ``acq-AP`` stands in for it.
    """
    if run.has_polarity:
        return run.phase, None
    entities = names.entities(run.path)
    in_acq = next((pole for pole in _POLES if entities.get("acq", "").endswith(pole)), None)
    return run.phase, entities.get("dir", in_acq)


def _conflict(run: Run, other: Run) -> str | None:
    """Return the first difference that keeps two runs apart, or None if they may be merged."""
    ours, theirs = names.entities(run.path), names.entities(other.path)
    both_weighted = bool(run.gradients.clusters and other.gradients.clusters)
    kinds_differ = run.is_real_valued != other.is_real_valued
    differences = {
        "MultipartID": run.metadata.get("MultipartID") != other.metadata.get("MultipartID"),
        "direction in the name": _names_contradict_sidecars(run, other),
        "grid": not run.grid.is_near(other.grid),
        **{own.name.replace("_", " "): _cannot_be_made_alike(own, run, other) for own in ASPECTS},
        "kind of values, real or magnitude,": both_weighted and kinds_differ,
        "pulse timing": both_weighted and run.gradients.timing != other.gradients.timing,
        "reconstruction": any(ours.get(key) != theirs.get(key) for key in _VERSION_ENTITIES),
    }
    return next((what for what, differs in differences.items() if differs), None)


def _names_contradict_sidecars(run: Run, other: Run) -> bool:
    """Whether two runs are named as opposites, although their sidecars give the same direction."""
    if not (run.has_polarity and other.has_polarity and run.phase == other.phase):
        return False
    ours = names.entities(run.path).get("dir", "").upper()
    theirs = names.entities(other.path).get("dir", "").upper()
    return ours in _POLES and ours == theirs[::-1]


def _cannot_be_made_alike(aspect: Aspect, run: Run, other: Run) -> bool:
    if are_alike(aspect.read(run.metadata), aspect.read(other.metadata), aspect.tolerance):
        return False
    has_b0s = run.gradients.is_b0.any() and other.gradients.is_b0.any()
    has_like_b0s = has_b0s and _distortion(run) == _distortion(other)
    return aspect.separates_runs or (aspect.needs_b0s and not has_like_b0s)


def _why_apart(group: list[Run], groups: list[list[Run]]) -> tuple[str, ...]:
    notes = []
    for other in groups:
        if other is group:
            continue
        what = (
            _conflict(group[0], other[0])
            or "phase encoding or readout, whose distortion is not corrected,"
        )
        notes.append(f"kept apart from {other[0].path.name}: the {what} differs")
    return tuple(notes)


def _shared_entities(group: list[Run]) -> dict[str, str]:
    pairs = [set(names.entities(run.path).items()) for run in group]
    return dict(set.intersection(*pairs))


def _distinct_prefixes(groups: list[list[Run]]) -> list[str]:
    """Name each group by the entities that its runs share, and add to ``acq`` where two clash."""
    shared = [_shared_entities(group) for group in groups]
    identities = [names.identity(names.prefix(entities)) for entities in shared]
    uses = Counter(identities)
    seen: Counter[str] = Counter()
    for entities, identity, group in zip(shared, identities, groups, strict=True):
        if uses[identity] > 1:
            seen[identity] += 1
            tag = names.label(str(group[0].metadata.get("MultipartID", ""))) or "set"
            entities["acq"] = f"{entities.get('acq', '')}{tag}{seen[identity]}"
    return [names.prefix(entities) for entities in shared]
