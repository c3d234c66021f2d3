"""A cohort's mean maps, its skeleton, and each scan's values on that.

Scans are read twice, a few at a time, so that only their values on the skeleton are held.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from hydiprep.anatomy.skeleton import Skeleton
from hydiprep.cohort.tables.members import Cohort, Member
from hydiprep.cohort.voxelwise.template_maps import FA, Measure, TemplateMaps
from hydiprep.errors import InputError
from hydiprep.numerics.blocks import parallel_stream
from hydiprep.numerics.grid import Grid

Progress = Callable[[str, int, int], None]  # what is being done, how much of it, and of how much
Result = TypeVar("Result")

# A voxel is tested only if every scan has it, so a scan with less of the skeleton is left out.
LEAST_COVERAGE = 2 / 3


class Mean:
    """The mean of maps, where at least half of them are known."""

    def __init__(self, grid: Grid) -> None:
        self._sums, self._counts = np.zeros(grid.shape), np.zeros(grid.shape, np.int32)
        self.n_scans = 0

    def add(self, volume: np.ndarray) -> None:
        known = np.isfinite(volume)
        np.add(self._sums, volume, out=self._sums, where=known)
        self._counts += known
        self.n_scans += 1

    @property
    def volume(self) -> np.ndarray:
        enough = 2 * self._counts >= max(self.n_scans, 1)
        return np.where(enough, self._sums / np.maximum(self._counts, 1), np.nan).astype(np.float32)


@dataclass
class Projected:
    """One measure. ``values`` holds each scan's along the skeleton, by the scan's prefix."""

    mean: Mean
    units: str = "n/a"
    values: dict[str, np.ndarray] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)


class Projection:
    """The work is done on construction. There is no ``skeleton`` if no scan could be used."""

    def __init__(
        self,
        cohort: Cohort,
        space: str,
        measures: Sequence[Measure],
        threshold: float,
        include_failed: bool,
        progress: Progress,
    ) -> None:
        self._out_dir, self._progress, self.space = cohort.out_dir, progress, space
        self.left_out = {
            member.record.prefix: reason
            for member in cohort.members
            if (reason := self._unusable(member, include_failed))
        }
        self._cohort, self.threshold = cohort.members, threshold
        self.measures: dict[Measure, Projected] = {}
        # The correlation of each scan's projected FA with the mean's.
        self.agreement: dict[str, float] = {}
        self.skeleton = self._find_skeleton()
        if self.skeleton and self.skeleton.mask.any():
            self._project(self.skeleton, measures)

    @property
    def members(self) -> list[Member]:
        return [member for member in self._cohort if member.record.prefix not in self.left_out]

    def _unusable(self, member: Member, include_failed: bool) -> str | None:
        if member.record.verdict == "fail" and not include_failed:
            return "its verdict is fail"
        if member.quality.get("Failure") or member.quality.get("Template") != self.space:
            return f"it is not registered to {self.space}"
        if not TemplateMaps(self._out_dir, member, self.space).has(FA):
            return "it has no FA, which needs tensor among --models"
        return None

    def _each(
        self, doing: str, function: Callable[[TemplateMaps], Result]
    ) -> Iterator[tuple[str, Result]]:
        """Yield each scan's result in order. One that cannot be read is left out."""

        def attempt(member: Member) -> Result | InputError:
            try:
                return function(TemplateMaps(self._out_dir, member, self.space))
            except InputError as error:
                return error

        members = self.members
        results = zip(members, parallel_stream(attempt, members), strict=True)
        for done, (member, result) in enumerate(results, start=1):
            self._progress(doing, done, len(members))
            if isinstance(result, InputError):
                self.left_out[member.record.prefix] = _reason(result)
            else:
                yield member.record.prefix, result

    def _find_skeleton(self) -> Skeleton | None:
        # Two templates can share a name. That of most scans is taken.
        groups: list[tuple[Grid, Mean, list[str]]] = []
        for prefix, (grid, fa) in self._each("mean FA", lambda own: (own.grid, own.read(FA))):
            if not any(grid.matches(group[0]) for group in groups):
                groups.append((grid, Mean(grid), []))
            _, mean, prefixes = next(group for group in groups if grid.matches(group[0]))
            mean.add(fa)
            prefixes.append(prefix)
        if not groups:
            return None
        (grid, mean, _), *others = sorted(groups, key=lambda group: -len(group[2]))
        for _, _, prefixes in others:
            self.left_out |= dict.fromkeys(prefixes, "its template has another grid than the rest")
        fa = mean.volume
        return Skeleton(fa, grid, self.threshold) if np.isfinite(fa).any() else None

    def _project(self, skeleton: Skeleton, measures: Sequence[Measure]) -> None:
        self.measures = {own: Projected(Mean(skeleton.grid)) for own in (FA, *measures)}

        def read(maps: TemplateMaps) -> list[tuple[np.ndarray, np.ndarray, str] | str]:
            fa = maps.read(FA)
            centres, found = skeleton.centres(fa), list[tuple[np.ndarray, np.ndarray, str] | str]()
            for measure in self.measures:
                try:
                    if not maps.has(measure):
                        found.append(f"it has no {measure.name}")
                        continue
                    volume = fa if measure == FA else maps.read(measure)
                    found.append((volume, skeleton.project(volume, centres), maps.units(measure)))
                except InputError as error:
                    found.append(_reason(error))
            return found

        for prefix, found in self._each("projection", read):
            for own, result in zip(self.measures.values(), found, strict=True):
                if isinstance(result, str):
                    own.left_out[prefix] = result
                elif (share := np.isfinite(result[1]).mean()) < LEAST_COVERAGE:
                    own.left_out[prefix] = f"it has values on only {share:.0%} of the skeleton"
                else:
                    own.mean.add(result[0])
                    own.values[prefix], own.units = result[1:]
        usual = skeleton.mean_fa[skeleton.mask]
        for prefix, fa in self.measures[FA].values.items():
            known = np.isfinite(fa)
            self.agreement[prefix] = float(np.corrcoef(fa[known], usual[known])[0, 1])


def _reason(error: InputError) -> str:
    return f"its file {str(error.path).rpartition('/')[2]} {error.problem.partition('. ')[0]}"
