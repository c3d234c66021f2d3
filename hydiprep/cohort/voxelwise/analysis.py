"""Testing each hypothesis in each measure along the skeleton."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import ndimage

from hydiprep.anatomy.skeleton import Skeleton
from hydiprep.bids.dataset import listing
from hydiprep.cohort.inference.hypotheses import Hypothesis
from hydiprep.cohort.tables.members import Cohort
from hydiprep.cohort.tables.oddities import wild_scans
from hydiprep.cohort.voxelwise.exchange import Exchange, plan_exchange
from hydiprep.cohort.voxelwise.permutation import Outcome, permutation_test
from hydiprep.cohort.voxelwise.projection import Progress, Projection
from hydiprep.cohort.voxelwise.template_maps import Measure
from hydiprep.errors import UsageError
from hydiprep.numerics.grid import transform_points

ALPHA = 0.05
_THINNING = 20  # of the voxels in which wild scans are looked for
_LEAST_TESTED = 0.9  # of the skeleton; a loss beyond that is named
# A scan is named if its FA agrees with the skeleton's by this many robust SDs less than is usual.
_DEVIATIONS, _LEAST_SPREAD = 3.5, 0.03


@dataclass(eq=False)
class SkeletonTest:
    """``outcome`` has a column for each voxel of ``mask``: those that all its scans have."""

    measure: Measure
    exchange: Exchange
    mask: np.ndarray
    outcome: Outcome

    @property
    def name(self) -> str:
        return f"{self.exchange.hypothesis.name} in {self.measure.name}"

    @property
    def contrasts(self) -> list[str]:
        assert self.exchange.hypothesis.tested
        return self.exchange.hypothesis.tested.names

    @property
    def summary(self) -> str:
        p = self.outcome.p.min(axis=0)
        return (
            f"{np.sum(p < ALPHA):,} of {len(p):,} voxels have a corrected p under {ALPHA}; the"
            f" least is {p.min():.2g}."
        )

    def volume(self, values: np.ndarray, outside: float = 0.0) -> np.ndarray:
        volume = np.full(self.mask.shape, outside, np.float32)
        volume[self.mask] = values
        return volume

    def clusters(self, affine: np.ndarray) -> Iterator[dict[str, Any]]:
        """Yield each piece of significant skeleton, the largest of each contrast and sign first."""
        places = transform_points(affine, np.argwhere(self.mask).T)
        for contrast, effect, t, p in zip(self.contrasts, *self.outcome[:3], strict=True):
            for sign in (-1, 1):
                chosen = self.volume((p < ALPHA) & (sign * t > 0))
                pieces = ndimage.label(chosen, np.ones((3, 3, 3)))[0][self.mask]
                for number in np.argsort(-np.bincount(pieces)[1:], kind="stable") + 1:
                    own = np.flatnonzero(pieces == number)
                    peak = own[np.abs(t[own]).argmax()]
                    yield {
                        "contrast": contrast,
                        "n_voxels": len(own),
                        **dict(zip("xyz", places[:, peak].tolist(), strict=True)),
                        "peak_t": float(t[peak]),
                        "p": float(p[own].min()),
                        "mean_effect": float(effect[own].mean()),
                    }


@dataclass
class Voxelwise:
    """All the tests of a cohort, which `run` adds."""

    projection: Projection
    measures: Sequence[Measure]
    n_permutations: int
    seed: int
    tests: list[SkeletonTest] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # The reason for each scan, by what it is left out of.
    left_out: dict[str, dict[str, str]] = field(default_factory=dict)

    def run(
        self,
        cohort: Cohort,
        framers: Sequence[Callable[[Cohort], Hypothesis]],
        progress: Progress,
    ) -> None:
        """Each of ``framers`` frames one hypothesis for the scans that have a measure."""
        skeleton = self.projection.skeleton
        self._leave_out("the skeleton", self.projection.left_out)
        if not skeleton or not skeleton.mask.any():
            why = "no scan can be used"
            if skeleton:
                why = (
                    f"the mean FA has no ridge as high as {self.projection.threshold:g}. Lower"
                    " --skeleton-threshold"
                )
            self.warnings.append(f"there is no skeleton, and so no voxel-wise result: {why}.")
            return
        self.warnings += _poorly_aligned(self.projection.agreement)
        for measure in self.measures:
            projected = self.projection.measures[measure]
            self._leave_out(f"the skeleton's {measure.name}", projected.left_out)
            members = [own for own in cohort.members if own.record.prefix in projected.values]
            values = np.array(list(projected.values.values()), ndmin=2)[:, ::_THINNING]
            self.warnings += wild_scans(members, values, measure.name)
            for frame in framers:
                whole = frame(cohort)
                if not whole.refusal and (
                    refusal := self._test(
                        skeleton, measure, frame, replace(cohort, members=members), progress
                    )
                ):
                    self.warnings.append(
                        f"{whole.name} was not tested on the skeleton's {measure.name}: {refusal}."
                    )

    def _test(
        self,
        skeleton: Skeleton,
        measure: Measure,
        frame: Callable[[Cohort], Hypothesis],
        cohort: Cohort,
        progress: Progress,
    ) -> str | None:
        """Add a test, or return why there is none."""
        try:
            hypothesis = frame(cohort)
        except UsageError:
            return "too few scans of the reference level have it"
        if hypothesis.refusal:
            return hypothesis.refusal
        if not (exchange := plan_exchange(hypothesis)):
            return "too few scans can be exchanged within their sites or subjects"
        name, by_scan = (
            f"{hypothesis.name} in {measure.name}",
            self.projection.measures[measure].values,
        )
        self._leave_out(f"the test of {name}", exchange.left_out)
        values = row_values(by_scan, exchange.scans)
        complete = np.isfinite(values).all(axis=0)
        if not complete.any():
            return "no voxel has a value in every scan"
        if complete.mean() < _LEAST_TESTED:
            used = (prefix for row in exchange.scans for prefix in row)
            worst = sorted(used, key=lambda prefix: np.isfinite(by_scan[prefix]).sum())[:3]
            self.warnings.append(
                f"{name} was tested on the {complete.mean():.0%} of the skeleton that every scan"
                f" has. These have least: {', '.join(worst)}."
            )
        mask = np.zeros_like(skeleton.mask)
        mask[skeleton.mask] = complete
        outcome = permutation_test(
            values if complete.all() else values[:, complete],
            mask,
            exchange,
            self.n_permutations,
            self.seed,
            lambda done: progress(name, done, self.n_permutations),
        )
        if outcome.least_p >= ALPHA:
            self.warnings.append(
                f"{name} can have no p under {outcome.least_p:.2g} on the skeleton, whatever the"
                " effect: there are too few subjects at a site, or too few --permutations."
            )
        self.tests.append(SkeletonTest(measure, exchange, mask, outcome))
        return None

    def _leave_out(self, what: str, reasons: dict[str, str]) -> None:
        self.left_out[what], by_reason = reasons, defaultdict(list)
        for prefix, reason in reasons.items():
            by_reason[reason].append(prefix)
        for reason, prefixes in by_reason.items():
            self.warnings.append(f"left out of {what}, as {reason}: {listing(prefixes)}.")

    @property
    def methods(self) -> str:
        if not self.projection.measures:
            return ""
        text = (
            f"The mean FA of {len(self.projection.members)} scans in {self.projection.space} space"
            f" was thinned to a skeleton where it reached {self.projection.threshold:g}, and each"
            " scan's maps were projected on to it from the highest FA across the tract, after"
            " tract-based spatial statistics [@smith2006]."
        )
        if self.tests:
            text += (
                f" Voxel-wise tests used {self.n_permutations} permutations of the residuals"
                " [@winkler2014] and threshold-free cluster enhancement [@smith2009] (E = 1, H = 2,"
                " 26 neighbours). The family-wise error was controlled over the skeleton, both"
                " signs and the contrasts of each test, and not over measures."
            )
        return " ".join([text, *map(_describe, self.tests)])


def row_values(by_scan: dict[str, np.ndarray], rows: list[list[str]]) -> np.ndarray:
    return np.array([np.mean([by_scan[prefix] for prefix in row], axis=0) for row in rows])


def _describe(test: SkeletonTest) -> str:
    exchange = test.exchange
    how = "exchanging subjects within sites"
    if exchange.within_subjects:
        how = "from the changes within subjects, flipping the sign of each subject's"
    elif any(len(row) > 1 for row in exchange.rows):
        how = "from each subject's mean, exchanging subjects of the same site and as many scans"
    elif exchange.left_out:
        sessions = {exchange.hypothesis.members[row[0]].session for row in exchange.rows}
        named = ", ".join(f"ses-{own}" for own in sorted(filter(None, sessions)))
        how = f"from one scan of each{f' ({named})' if named else ''}, {how}"
    terms = "; ".join(dict.fromkeys(term for term, _ in exchange.nuisance))
    return (
        f"The effect of {test.name} was tested in {sum(map(len, exchange.rows))} scans of"
        f" {exchange.n_subjects} subjects, {how}"
        f"{f'; the model also took {terms}' if terms else ''}."
    )


def _poorly_aligned(agreement: dict[str, float]) -> Iterator[str]:
    values = np.array(list(agreement.values()))
    if len(values) >= 5:
        usual = np.median(values)
        spread = max(1.4826 * np.median(np.abs(values - usual)), _LEAST_SPREAD)
        if odd := [key for key, own in agreement.items() if not own > usual - _DEVIATIONS * spread]:
            yield (
                "FA on the skeleton is unlike the cohort's, so look at the registration of:"
                f" {listing(odd)}."
            )
