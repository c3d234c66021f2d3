"""Grouping runs into scans: what is analysed together, under one name."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.bids import names, sidecars
from hydiprep.bids.runs import Run
from hydiprep.findings import (
    Finding,
    finding,
)

_POLES = ("AP", "PA", "LR", "RL", "SI", "IS")


@dataclass(frozen=True, eq=False)
class Scan:
    prefix: str
    runs: tuple[Run, ...]
    notes: tuple[str, ...] = ()

    @cached_property
    def gradients(self) -> Gradients:
        parts = [run.gradients for run in self.runs]
        return replace(
            parts[0],
            bvals=np.concatenate([part.bvals for part in parts]),
            bvecs=np.vstack([part.bvecs for part in parts]),
            timing=next((part.timing for part in parts if part.timing), None),
        )

    @property
    def reference(self) -> Run:
        """The run of the first b0, to which all is aligned."""
        return next((run for run in self.runs if run.gradients.is_b0.any()), self.runs[0])

    def warnings(self) -> Iterator[Finding]:
        """Yield what was assumed in reading and in merging the runs."""
        for run in self.runs:
            yield from run.warnings
            shells = [
                own.b for other in self.runs if other is not run for own in other.gradients.shells
            ]
            shared = any(np.isclose(own.b, shells, rtol=0.03).any() for own in run.gradients.shells)
            if not (run.gradients.is_b0.any() or shared):
                yield finding("run-without-b0", file=run.path.name)
        times = [
            time for run in self.runs if (time := sidecars.number(run.metadata, "RepetitionTime"))
        ]
        if times and max(times) > 1.2 * min(times):
            yield finding("repetition-times-differ", shortest=min(times), longest=max(times))


def group_runs(
    runs: Sequence[Run], separate: bool, can_unwarp: Callable[[Sequence[Run]], bool]
) -> list[Scan]:
    """Merge the runs of one session wherever that is sound.

    Runs that differ in phase encoding merge only if ``can_unwarp`` them.
    """
    groups: list[list[Run]] = []
    for run in runs:
        home = next(
            (g for g in groups if not separate and not any(_conflict(run, other) for other in g)),
            None,
        )
        if home is None:
            groups.append([run])
        else:
            home.append(run)
    parted: list[list[Run]] = []
    for group in groups:
        phases = list(dict.fromkeys(map(_distortion, group)))
        if len(phases) == 1 or can_unwarp(group):
            parted.append(group)
        else:
            parted += [[run for run in group if _distortion(run) == p] for p in phases]
    return [
        Scan(prefix, tuple(group), () if separate else _why_apart(group, parted))
        for prefix, group in zip(_distinct_prefixes(parted), parted, strict=True)
    ]


def _distortion(run: Run) -> tuple[str | None, str | None]:
    """Without a polarity, a name such as ``dir-AP`` or ``acq-AP`` still shows that it differs."""
    found = names.entities(run.path)
    in_acq = next((pole for pole in _POLES if found.get("acq", "").endswith(pole)), None)
    return run.phase, None if run.has_polarity else found.get("dir", in_acq)


def _conflict(run: Run, other: Run) -> str | None:
    """Return what keeps two runs apart, if anything."""
    own, theirs = names.entities(run.path), names.entities(other.path)
    echoes = [sidecars.number(r.metadata, "EchoTime") for r in (run, other)]
    timed = all(r.gradients.clusters for r in (run, other))
    differences = {
        "MultipartID": run.metadata.get("MultipartID") != other.metadata.get("MultipartID"),
        # Names that say opposite, under a sidecar that says alike: one of the two is wrong.
        "direction in the name": (
            run.has_polarity
            and other.has_polarity
            and run.phase == other.phase
            and own.get("dir", "").upper() in _POLES
            and own["dir"].upper() == theirs.get("dir", "").upper()[::-1]
        ),
        "grid": not run.grid.matches(other.grid),
        "echo time": bool(echoes[0] and echoes[1] and abs(echoes[0] / echoes[1] - 1) > 0.01),
        "inversion time": len({sidecars.number(r.metadata, "InversionTime") for r in (run, other)})
        > 1,
        "kind of values, real or magnitude,": timed and run.is_real_valued != other.is_real_valued,
        "pulse timing": timed and run.gradients.timing != other.gradients.timing,
        # These are versions of the same measurements, not further ones.
        "reconstruction": any(
            own.get(k) != theirs.get(k) for k in ("rec", "desc", "space", "echo")
        ),
    }
    return next((what for what, differs in differences.items() if differs), None)


def _why_apart(group: list[Run], groups: list[list[Run]]) -> tuple[str, ...]:
    return tuple(
        f"kept apart from {other[0].path.name}: the"
        f" {_conflict(group[0], other[0]) or 'phase encoding, whose distortion is not corrected,'}"
        " differs"
        for other in groups
        if other is not group
    )


def _distinct_prefixes(groups: list[list[Run]]) -> list[str]:
    """Name each group by the entities that its runs share, and add to ``acq`` where two clash."""
    shared = [
        dict(set.intersection(*(set(names.entities(r.path).items()) for r in group)))
        for group in groups
    ]
    uses = Counter(names.identity(names.prefix(found)) for found in shared)
    seen: Counter[str] = Counter()
    for found, group in zip(shared, groups, strict=True):
        identity = names.identity(names.prefix(found))
        if uses[identity] > 1:
            seen[identity] += 1
            found["acq"] = (
                found.get("acq", "")
                + (names.label(str(group[0].metadata.get("MultipartID", ""))) or "set")
                + str(seen[identity])
            )
    return [names.prefix(found) for found in shared]
