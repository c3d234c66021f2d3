"""A cohort's mean maps, its skeleton, and each scan's values on that skeleton.

The scans are read twice, a few at a time, so that only their values on the skeleton stay in memory.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from hydiprep.anatomy.skeleton import Skeleton
from hydiprep.cohort.tables.members import Cohort, Member
from hydiprep.cohort.voxelwise.template_maps import FA, Measure, TemplateMaps
from hydiprep.errors import InputError
from hydiprep.numerics.blocks import parallel_stream
from hydiprep.numerics.grid import Grid
from hydiprep.stages.spec import SKELETON

# A function that is given the name of a task, the number of steps done, and their total.
Progress = Callable[[str, int, int], None]
Result = TypeVar("Result")

# A voxel is tested only if every scan has it. So a scan that covers less than this fraction of the
# skeleton is left out, since it would take too much of the skeleton from the others.
MIN_COVERAGE = 2 / 3


class Mean:
    """The running mean of maps on one grid."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.prefixes: list[str] = []  # of the scans that were added
        self._sums = np.zeros(grid.shape)
        self._counts = np.zeros(grid.shape, np.int32)

    def add(self, prefix: str, volume: np.ndarray) -> None:
        known = np.isfinite(volume)
        np.add(self._sums, volume, out=self._sums, where=known)
        self._counts += known
        self.prefixes.append(prefix)

    @property
    def n_scans(self) -> int:
        return len(self.prefixes)

    @property
    def volume(self) -> np.ndarray:
        """The mean, with NaN where fewer than half of the maps have a value."""
        enough = 2 * self._counts >= max(self.n_scans, 1)
        means = self._sums / np.maximum(self._counts, 1)
        return np.where(enough, means, np.nan).astype(np.float32)


@dataclass
class Projected:
    """One measure on the skeleton.

    Attributes
    ----------
    mean : Mean
        The mean of the scans' whole maps.
    units : str
    values : dict
        Each scan's values along the skeleton, by its prefix.
    left_out : dict
        The reason for each scan that has no values, by its prefix.
    """

    mean: Mean
    units: str = "n/a"
    values: dict[str, np.ndarray] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)


class _ScanMap(NamedTuple):
    """One measure of one scan, in the whole template and on the skeleton."""

    volume: np.ndarray
    on_skeleton: np.ndarray
    units: str


class Projection:
    """The skeleton of a cohort and the projection of its scans, both made on construction.

    Attributes
    ----------
    space : str
        The name of the template.
    threshold : float
        The lowest mean FA on the skeleton.
    skeleton : Skeleton or None
        None if no scan could be used.
    measures : dict
        The `Projected` values of FA and of each measure that was asked for.
    agreement : dict
        The correlation of each scan's projected FA with the mean FA, by its prefix.
    left_out : dict
        The reason for each scan that could not be used at all, by its prefix.
    """

    def __init__(
        self,
        cohort: Cohort,
        space: str,
        measures: Sequence[Measure],
        threshold: float,
        include_failed: bool,
        progress: Progress,
    ) -> None:
        self._cohort = cohort
        self._progress = progress
        self.space = space
        self.threshold = threshold
        self.measures: dict[Measure, Projected] = {}
        self.agreement: dict[str, float] = {}
        self.left_out: dict[str, str] = {}
        for member in cohort.members:
            reason = self._why_unusable(member, include_failed)
            if reason:
                self.left_out[member.record.prefix] = reason
        self.skeleton = self._find_skeleton()
        if self.skeleton and self.skeleton.mask.any():
            self._project(self.skeleton, measures)
            self._measure_agreement(self.skeleton)

    @property
    def members(self) -> list[Member]:
        """The scans that have not been left out."""
        members = self._cohort.members
        return [member for member in members if member.record.prefix not in self.left_out]

    def _maps(self, member: Member) -> TemplateMaps:
        return TemplateMaps(self._cohort.out_dir, member, self.space)

    def _why_unusable(self, member: Member, include_failed: bool) -> str | None:
        if member.verdict == "fail" and not include_failed:
            return "its verdict is fail"
        if member.quality.get("Failure") or member.quality.get("Template") != self.space:
            return f"it is not registered to {self.space}"
        if reason := member.why_apart(FA.model, SKELETON):
            return reason
        if not self._maps(member).has(FA):
            return "it has no FA, which needs tensor among --models"
        return None

    def _for_each_scan(
        self, task: str, function: Callable[[TemplateMaps], Result]
    ) -> Iterator[tuple[str, Result]]:
        """Yield each scan's prefix and result, in order. Leave out a scan that cannot be read."""

        def attempt(member: Member) -> Result | InputError:
            try:
                return function(self._maps(member))
            except InputError as error:
                return error

        members = self.members
        results = zip(members, parallel_stream(attempt, members), strict=True)
        for done, (member, result) in enumerate(results, start=1):
            self._progress(task, done, len(members))
            if isinstance(result, InputError):
                self.left_out[member.record.prefix] = _reason(result)
            else:
                yield member.record.prefix, result

    def _find_skeleton(self) -> Skeleton | None:
        # Two templates with different grids can have the same name. Each grid gets its own mean,
        # and the grid of most scans is used.
        means: list[Mean] = []
        scans = self._for_each_scan("mean FA", lambda maps: (maps.grid, maps.read(FA)))
        for prefix, (grid, fa) in scans:
            mean = next((mean for mean in means if grid.matches(mean.grid)), None)
            if mean is None:
                mean = Mean(grid)
                means.append(mean)
            mean.add(prefix, fa)
        if not means:
            return None
        commonest, *others = sorted(means, key=lambda mean: -mean.n_scans)
        for other in others:
            for prefix in other.prefixes:
                self.left_out[prefix] = "its template has another grid than the rest"
        mean_fa = commonest.volume
        if not np.isfinite(mean_fa).any():
            return None
        return Skeleton(mean_fa, commonest.grid, self.threshold)

    def _project(self, skeleton: Skeleton, measures: Sequence[Measure]) -> None:
        self.measures = {measure: Projected(Mean(skeleton.grid)) for measure in (FA, *measures)}
        scans = self._for_each_scan(
            "projection", lambda maps: _project_scan(maps, skeleton, list(self.measures))
        )
        for prefix, results in scans:
            for projected, result in zip(self.measures.values(), results, strict=True):
                if isinstance(result, _ScanMap):
                    projected.mean.add(prefix, result.volume)
                    projected.values[prefix] = result.on_skeleton
                    projected.units = result.units
                else:
                    projected.left_out[prefix] = result

    def _measure_agreement(self, skeleton: Skeleton) -> None:
        mean_fa = skeleton.mean_fa[skeleton.mask]
        for prefix, fa in self.measures[FA].values.items():
            known = np.isfinite(fa)
            self.agreement[prefix] = float(np.corrcoef(fa[known], mean_fa[known])[0, 1])


def _project_scan(
    maps: TemplateMaps, skeleton: Skeleton, measures: list[Measure]
) -> list[_ScanMap | str]:
    """Return each measure of one scan, or in its place the reason why it cannot be used."""
    fa = maps.read(FA)
    centres = skeleton.centres(fa)
    results: list[_ScanMap | str] = []
    for measure in measures:
        if not maps.has(measure):
            results.append(f"it has no {measure.name}")
            continue
        if reason := maps.why_apart(measure.model):
            results.append(reason)
            continue
        try:
            volume = fa if measure == FA else maps.read(measure)
            units = maps.units(measure)
        except InputError as error:
            results.append(_reason(error))
            continue
        on_skeleton = skeleton.project(volume, centres)
        coverage = np.isfinite(on_skeleton).mean()
        if coverage < MIN_COVERAGE:
            results.append(f"it has values on only {coverage:.0%} of the skeleton")
        else:
            results.append(_ScanMap(volume, on_skeleton, units))
    return results


def _reason(error: InputError) -> str:
    """Shorten an error to the file's name and the first sentence, which gives the cause."""
    first_sentence = error.problem.partition(". ")[0]
    return f"its file {Path(error.path).name} {first_sentence}"
