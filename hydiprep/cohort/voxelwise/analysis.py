"""The test of each hypothesis in each measure along the skeleton."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import ndimage

from hydiprep.anatomy.skeleton import Skeleton
from hydiprep.bids.dataset import listing
from hydiprep.cohort.inference.hypotheses import Hypothesis
from hydiprep.cohort.tables.members import Cohort
from hydiprep.cohort.tables.oddities import OUTLIER_SDS, SD_PER_MAD, wild_scans
from hydiprep.cohort.voxelwise.exchange import Exchange, plan_exchange
from hydiprep.cohort.voxelwise.permutation import Outcome, permutation_test
from hydiprep.cohort.voxelwise.projection import Progress, Projection
from hydiprep.cohort.voxelwise.template_maps import Measure
from hydiprep.cohort.wording import in_words, left_out_findings
from hydiprep.errors import UsageError
from hydiprep.findings import Finding, finding
from hydiprep.numerics.grid import transform_points
from hydiprep.stages.spec import SKELETON

# A function that frames one hypothesis for the scans of a cohort.
Framer = Callable[[Cohort], Hypothesis]

ALPHA = 0.05
# Extreme scans are sought in one of this many voxels, which is faster and enough for a median.
_VOXEL_STEP = 20
# The user is told if a test covers less than this fraction of the skeleton, and is given the
# names of the few scans that cover least.
_MIN_TESTED_FRACTION = 0.9
_N_WORST_SCANS = 3
# The correlations of the scans' FA with the mean FA are compared only if there are enough for a
# median. Their SD is taken to be at least this, so that trivial differences are not reported.
_MIN_SCANS = 5
_MIN_CORRELATION_SD = 0.03


@dataclass(eq=False)
class SkeletonTest:
    """One hypothesis, tested in one measure.

    ``mask`` marks the voxels of the skeleton in which all the test's scans have a value.
    ``outcome`` has a column for each of them.
    """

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
        text = (
            f"{np.sum(p < ALPHA):,} of {len(p):,} voxels have a corrected p under {ALPHA}; the"
            f" smallest is {p.min():.2g}."
        )
        if self.confounds:
            text += f" It is confounded with {in_words(self.confounds)}."
        return text

    @property
    def confounds(self) -> list[str]:
        return self.exchange.hypothesis.confounds_of(self.measure.model, SKELETON)

    def volume(self, values: np.ndarray, outside: float = 0.0) -> np.ndarray:
        """Return an image with these values in the mask."""
        volume = np.full(self.mask.shape, outside, np.float32)
        volume[self.mask] = values
        return volume

    def clusters(self, affine: np.ndarray) -> Iterator[dict[str, Any]]:
        """Yield a row for each significant cluster, by contrast and sign, the largest first."""
        positions = transform_points(affine, np.argwhere(self.mask).T)
        for index, contrast in enumerate(self.contrasts):
            effect, t, p = self.outcome.effect[index], self.outcome.t[index], self.outcome.p[index]
            for sign in (-1, 1):
                for voxels in self._connected((p < ALPHA) & (sign * t > 0)):
                    peak = voxels[np.abs(t[voxels]).argmax()]
                    x, y, z = positions[:, peak].tolist()
                    yield {
                        "contrast": contrast,
                        "n_voxels": len(voxels),
                        "x": x,
                        "y": y,
                        "z": z,
                        "peak_t": float(t[peak]),
                        "p": float(p[voxels].min()),
                        "mean_effect": float(effect[voxels].mean()),
                    }

    def _connected(self, chosen: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the indices of each 26-connected set of chosen voxels, the largest first."""
        labels, _ = ndimage.label(self.volume(chosen), np.ones((3, 3, 3)))
        labels = labels[self.mask]
        sizes = np.bincount(labels)[1:]
        for label in np.argsort(-sizes, kind="stable") + 1:
            yield np.flatnonzero(labels == label)


class _CannotTest(Exception):
    """A hypothesis cannot be tested in one measure. The message gives the reason."""


@dataclass
class Voxelwise:
    """All the voxel-wise tests of a cohort. `run` fills in the last three attributes.

    Attributes
    ----------
    projection : Projection
    measures : sequence of Measure
    n_permutations, seed : int
    tests : list of SkeletonTest
    findings : list of Finding
    left_out : dict
        For each analysis, the reason for each scan that was left out of it.
    """

    projection: Projection
    measures: Sequence[Measure]
    n_permutations: int
    seed: int
    tests: list[SkeletonTest] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    left_out: dict[str, dict[str, str]] = field(default_factory=dict)

    def run(self, cohort: Cohort, framers: Sequence[Framer], progress: Progress) -> None:
        """Test each hypothesis in each measure, framing it anew for the scans that have that."""
        skeleton = self.projection.skeleton
        self._leave_out("the skeleton", self.projection.left_out)
        if not skeleton:
            self.findings.append(finding("no-scan-for-skeleton"))
            return
        if not skeleton.mask.any():
            self.findings.append(finding("skeleton-empty", threshold=self.projection.threshold))
            return
        self.findings += _poorly_aligned(self.projection.agreement)
        for measure in self.measures:
            with_measure = self._scans_with(measure, cohort)
            for frame in framers:
                hypothesis = frame(cohort)
                if hypothesis.refusal:
                    continue  # The regional tests have reported this.
                try:
                    exchange = _plan_test(frame, with_measure)
                    self.tests.append(self._test(skeleton, measure, exchange, progress))
                except _CannotTest as reason:
                    self.findings.append(
                        finding(
                            "skeleton-test-refused",
                            test=hypothesis.name,
                            measure=measure.name,
                            reason=reason,
                        )
                    )

    def _scans_with(self, measure: Measure, cohort: Cohort) -> Cohort:
        """Return the scans that have a measure, and report those that lack it or are extreme."""
        projected = self.projection.measures[measure]
        self._leave_out(f"the skeleton's {measure.name}", projected.left_out)
        members = [member for member in cohort.members if member.record.prefix in projected.values]
        values = np.array(list(projected.values.values()), ndmin=2)
        self.findings += wild_scans(members, values[:, ::_VOXEL_STEP], measure.name)
        return replace(cohort, members=members)

    def _test(
        self, skeleton: Skeleton, measure: Measure, exchange: Exchange, progress: Progress
    ) -> SkeletonTest:
        name = f"{exchange.hypothesis.name} in {measure.name}"
        self._leave_out(f"the test of {name}", exchange.left_out)
        values_by_scan = self.projection.measures[measure].values
        values = row_values(values_by_scan, exchange.scans)
        complete = np.isfinite(values).all(axis=0)
        if not complete.any():
            raise _CannotTest("no voxel has a value in every scan")
        if complete.mean() < _MIN_TESTED_FRACTION:
            worst = ", ".join(_least_covered(values_by_scan, exchange))
            self.findings.append(
                finding("skeleton-partly-tested", test=name, share=complete.mean(), scans=worst)
            )
        if not complete.all():
            values = values[:, complete]
        mask = np.zeros_like(skeleton.mask)
        mask[skeleton.mask] = complete

        def show_progress(done: int) -> None:
            progress(name, done, self.n_permutations)

        outcome = permutation_test(
            values, mask, exchange, self.n_permutations, self.seed, show_progress
        )
        if outcome.least_p >= ALPHA:
            self.findings.append(
                finding("too-few-permutations", test=name, least_p=outcome.least_p)
            )
        return SkeletonTest(measure, exchange, mask, outcome)

    def _leave_out(self, analysis: str, reasons: dict[str, str]) -> None:
        self.left_out[analysis] = reasons
        self.findings += left_out_findings(analysis, reasons)

    @property
    def methods(self) -> str:
        """The sentences for the methods paragraph."""
        projection = self.projection
        if not projection.measures:
            return ""
        sentences = [
            "Following tract-based spatial statistics [@smith2006], the mean FA of"
            f" {len(projection.members)} scans in {projection.space} space was thinned to a"
            f" skeleton, with an FA threshold of {projection.threshold:g}. Each scan's maps were"
            " projected on to the skeleton from the voxel with the highest FA across the tract."
        ]
        if self.tests:
            sentences.append(
                f"Voxel-wise tests used {self.n_permutations} permutations of the residuals"
                " [@winkler2014] and threshold-free cluster enhancement [@smith2009] (E = 1, H = 2,"
                " 26 neighbours). The family-wise error was controlled over the skeleton, both"
                " signs and the contrasts of each test, but not over measures."
            )
        sentences += [_describe(test) for test in self.tests]
        return " ".join(sentences)


def row_values(values_by_scan: dict[str, np.ndarray], rows: list[list[str]]) -> np.ndarray:
    """Return the mean of each row's scans along the skeleton, as rows × voxels."""
    means = []
    for prefixes in rows:
        means.append(np.mean([values_by_scan[prefix] for prefix in prefixes], axis=0))
    return np.array(means)


def _plan_test(frame: Framer, cohort: Cohort) -> Exchange:
    try:
        hypothesis = frame(cohort)
    except UsageError:
        raise _CannotTest("too few scans of the reference level have it") from None
    if hypothesis.refusal:
        raise _CannotTest(hypothesis.refusal)
    exchange = plan_exchange(hypothesis)
    if not exchange:
        raise _CannotTest("too few scans can be exchanged within their sites or subjects")
    return exchange


def _least_covered(values_by_scan: dict[str, np.ndarray], exchange: Exchange) -> list[str]:
    """Return the few scans of a test that have values on the smallest part of the skeleton."""
    n_known = {}
    for prefixes in exchange.scans:
        for prefix in prefixes:
            n_known[prefix] = np.isfinite(values_by_scan[prefix]).sum()
    return sorted(n_known, key=lambda prefix: n_known[prefix])[:_N_WORST_SCANS]


def _poorly_aligned(agreement: dict[str, float]) -> Iterator[Finding]:
    """Report the scans whose FA correlates much less with the mean FA than is usual."""
    correlations = np.array(list(agreement.values()))
    if len(correlations) < _MIN_SCANS:
        return
    median = np.median(correlations)
    sd = max(SD_PER_MAD * np.median(np.abs(correlations - median)), _MIN_CORRELATION_SD)
    limit = median - OUTLIER_SDS * sd
    # A correlation of NaN is reported too.
    scans = [prefix for prefix, correlation in agreement.items() if not correlation > limit]
    if scans:
        yield finding("skeleton-fa-unusual", scans=listing(scans))


def _describe(test: SkeletonTest) -> str:
    exchange = test.exchange
    n_scans = sum(len(row) for row in exchange.rows)
    text = (
        f"The effect of {test.name} was tested in {n_scans} scans of {exchange.n_subjects}"
        f" subjects, {_describe_exchange(exchange)}."
    )
    phrases = list(dict.fromkeys(term.phrase for term, _ in exchange.nuisance))
    if phrases:
        text += f" The model included {in_words(phrases)}."
    return text


def _describe_exchange(exchange: Exchange) -> str:
    if exchange.within_subjects:
        return "by flipping the sign of each subject's changes between sessions"
    if any(len(row) > 1 for row in exchange.rows):
        return (
            "by exchanging the means of subjects who had the same site and the same number of scans"
        )
    if not exchange.left_out:
        return "by exchanging subjects within sites"
    sessions = {exchange.hypothesis.members[row[0]].session for row in exchange.rows}
    labels = ", ".join(f"ses-{session}" for session in sorted(filter(None, sessions)))
    which = f" ({labels})" if labels else ""
    return f"using one scan of each subject{which} and exchanging subjects within sites"
