"""Which scans may be exchanged for one another under the null hypothesis.

A term that differs between subjects is tested on each subject's mean. A subject is exchanged only
with those who have the same site and the same number of scans, because their means are equally
noisy.

A term that changes between a subject's sessions is tested on that change, whose sign is flipped.
With two sessions, this swaps them. With more, it also allows each subject a slope of its own, which
shuffling the sessions would not.
"""

from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hydiprep.cohort.inference.hypotheses import MIN_DEGREES_OF_FREEDOM, MIN_SUBJECTS, Hypothesis
from hydiprep.cohort.inference.terms import Term, precedence
from hydiprep.cohort.matrices import TINY
from hydiprep.cohort.tables.members import Member, prefixes_of

# The variance of what each kind of test compares, in units of the variance within a subject. They
# assume that three quarters of a scan's variance lies between subjects. They serve only to choose
# among valid tests, which is done from the design alone and never from the data.
_VARIANCE_OF_CHANGE = 1.0
_VARIANCE_OF_SUBJECT_MEAN = 3.5
_VARIANCE_OF_ONE_SCAN = 4.0
# A smaller fraction of a sum of squares, or of the largest singular value, is rounding error.
_ROUNDING = 1e-8


@dataclass(frozen=True, eq=False)
class Exchange:
    """The observations of a permutation test, and how they may be exchanged.

    Attributes
    ----------
    hypothesis : Hypothesis
    rows : list of list of int
        For each observation, the indices of the hypothesis's members that are averaged in it.
    blocks : ndarray, shape (rows,)
        The exchangeability block of each observation, numbered from zero.
    within_subjects : bool
        If True, each block is a subject whose sign is flipped. Otherwise the observations are
        permuted within their blocks.
    left_out_reason : str
        Why the other members of the hypothesis are not used.
    """

    hypothesis: Hypothesis
    rows: list[list[int]]
    blocks: np.ndarray
    within_subjects: bool
    left_out_reason: str

    @property
    def scans(self) -> list[list[str]]:
        """The `rows`, with each scan's prefix in place of its index."""
        members = self.hypothesis.members
        return [prefixes_of(members[index] for index in row) for row in self.rows]

    @property
    def n_subjects(self) -> int:
        return len({self.hypothesis.members[row[0]].subject for row in self.rows})

    @property
    def left_out(self) -> dict[str, str]:
        """The reason for each member of the hypothesis that is not used, by its prefix."""
        used = set().union(*self.scans)
        prefixes = prefixes_of(self.hypothesis.members)
        return {prefix: self.left_out_reason for prefix in prefixes if prefix not in used}

    @cached_property
    def tested(self) -> np.ndarray:
        """The tested columns of the design, as rows × contrasts."""
        assert self.hypothesis.tested
        return self._row_means(self.hypothesis.tested.columns)

    @cached_property
    def nuisance(self) -> list[tuple[Term, np.ndarray]]:
        """Each nuisance column that is independent of the blocks and of earlier columns."""
        assert self.hypothesis.nuisance is not None
        kept: list[tuple[Term, np.ndarray]] = []
        columns = self._row_means(self.hypothesis.nuisance).T
        for term, column in zip(self.hypothesis.nuisance_terms, columns, strict=True):
            earlier = [earlier_column for _, earlier_column in kept]
            if self._unexplained(column, earlier):
                kept.append((term, column))
        return kept

    @property
    def degrees_of_freedom(self) -> int:
        return len(self.rows) - len(set(self.blocks)) - len(self.nuisance) - self.tested.shape[1]

    def other_columns(self, contrast: int) -> list[np.ndarray]:
        """Return every column of the design except that of one contrast."""
        nuisance = [column for _, column in self.nuisance]
        return [*nuisance, *np.delete(self.tested, contrast, axis=1).T]

    def information(self) -> float:
        """Return the smallest sum of squares that the other columns leave to any contrast.

        A contrast's variance is inversely proportional to it. Zero means that no test is possible.
        """
        if self.n_subjects < MIN_SUBJECTS or self.degrees_of_freedom < MIN_DEGREES_OF_FREEDOM:
            return 0.0
        return min(
            self._unexplained(column, self.other_columns(contrast))
            for contrast, column in enumerate(self.tested.T)
        )

    def centred(self, values: np.ndarray) -> np.ndarray:
        """Subtract from each row the mean of its block, which no exchange can change."""
        sums = np.zeros((self.blocks.max() + 1, *values.shape[1:]))
        for block, row in zip(self.blocks, values, strict=True):
            sums[block] += row
        means = (sums.T / np.bincount(self.blocks)).T
        return values - means[self.blocks]

    def shuffle(self, columns: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the columns after one random exchange of their rows."""
        if self.within_subjects:
            signs = rng.choice([-1, 1], self.blocks.max() + 1)
            return columns * signs[self.blocks, None]
        sorted_by_block = np.argsort(self.blocks, kind="stable")
        shuffled_within_blocks = np.lexsort((rng.random(len(columns)), self.blocks))
        order = np.empty(len(columns), int)
        order[sorted_by_block] = shuffled_within_blocks
        return columns[order]

    def _row_means(self, columns: np.ndarray) -> np.ndarray:
        return np.array([columns[row].mean(axis=0) for row in self.rows])

    def _unexplained(self, column: np.ndarray, others: list[np.ndarray]) -> float:
        """Return a column's residual sum of squares, given the blocks and the other columns."""
        residuals = self.centred(column)
        if others:
            basis = self.centred(np.column_stack(others))
            basis = basis / np.maximum(np.linalg.norm(basis, axis=0), TINY)
            residuals = residuals - basis @ np.linalg.lstsq(basis, residuals, rcond=_ROUNDING)[0]
        unexplained = float(residuals @ residuals)
        total = np.sum((column - column.mean()) ** 2) + _ROUNDING * column @ column
        return unexplained if unexplained > _ROUNDING * total else 0.0


class _Scheme(NamedTuple):
    """One valid way to test a hypothesis. The fields are as in `Exchange`."""

    rows: list[list[int]]
    block_of: Callable[[list[Member]], Hashable]  # names the block of a row, given its scans
    variance: float
    within_subjects: bool
    left_out_reason: str


def plan_exchange(hypothesis: Hypothesis) -> Exchange | None:
    """Return the valid test that should have the most power, or None if there is none."""
    best, best_precision = None, 0.0
    for scheme in _schemes(hypothesis):
        exchange = _form_blocks(hypothesis, scheme)
        if exchange is None:
            continue
        precision = exchange.information() / scheme.variance
        if precision > best_precision:
            best, best_precision = exchange, precision
    return best


def _schemes(hypothesis: Hypothesis) -> list[_Scheme]:
    scans_by_subject: dict[str, list[int]] = {}
    for index, member in enumerate(hypothesis.members):
        scans_by_subject.setdefault(member.subject, []).append(index)
    subject_rows = list(scans_by_subject.values())
    subject_means = _Scheme(
        subject_rows,
        _sites_and_runs,
        _VARIANCE_OF_SUBJECT_MEAN,
        within_subjects=False,
        left_out_reason="no other subject has its site and as many scans",
    )
    single_scans = _Scheme(
        _one_scan_each(hypothesis, subject_rows),
        _sites_and_runs,
        _VARIANCE_OF_ONE_SCAN,
        within_subjects=False,
        left_out_reason="subjects differ in their number of scans, so only one of each is used",
    )
    changes = _Scheme(
        hypothesis.visits,
        lambda scans: scans[0].subject,
        _VARIANCE_OF_CHANGE,
        within_subjects=True,
        left_out_reason="its subject has one session",
    )
    return [subject_means, single_scans, changes]


def _one_scan_each(hypothesis: Hypothesis, subject_rows: list[list[int]]) -> list[list[int]]:
    """Choose each subject's scan from the session that most subjects have.

    Subjects are then compared at the same stage of the study, as far as that is possible.
    """
    sessions = [member.session for member in hypothesis.members]
    attendance = Counter(sessions[runs[0]] for runs in hypothesis.visits)

    def preference(session: str | None) -> tuple[int, tuple[int, str]]:
        return -attendance[session], precedence((session or "").lower())

    ranked = sorted(attendance, key=preference)
    ranks = [ranked.index(session) for session in sessions]
    return [[min(row, key=lambda index: ranks[index])] for row in subject_rows]


def _sites_and_runs(scans: list[Member]) -> Hashable:
    """Return the site and the number of runs of each session, whatever its label."""
    n_runs = Counter((str(scan.site), scan.session) for scan in scans)
    return tuple(sorted((site, count) for (site, _), count in n_runs.items()))


def _form_blocks(hypothesis: Hypothesis, scheme: _Scheme) -> Exchange | None:
    """Number the blocks of a scheme. A row that is alone in its block cannot be exchanged."""
    keys = []
    for row in scheme.rows:
        keys.append(scheme.block_of([hypothesis.members[index] for index in row]))
    sizes = Counter(keys)
    numbers: dict[Hashable, int] = {}
    rows, blocks = [], []
    for row, key in zip(scheme.rows, keys, strict=True):
        if sizes[key] > 1:
            rows.append(row)
            blocks.append(numbers.setdefault(key, len(numbers)))
    if not rows:
        return None
    return Exchange(
        hypothesis, rows, np.array(blocks), scheme.within_subjects, scheme.left_out_reason
    )
