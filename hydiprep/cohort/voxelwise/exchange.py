"""Which scans may be exchanged for one another if a hypothesis has no effect.

A term that differs between subjects is tested on each subject's mean, and subjects are exchanged
with those of the same site and as many scans, whose means are as noisy. A term that changes over a
subject's sessions is tested on that change, whose sign is flipped. With two sessions that swaps
them; with more it also allows each subject a slope of its own, which shuffling them would not.
"""

from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hydiprep.cohort.inference.hypotheses import LEAST_SUBJECTS, Hypothesis, precedence

# The variance of what is compared, over that of one scan of a subject, if three quarters of a
# scan's lie between subjects. It only chooses among valid tests, by their design alone.
_CHANGE, _SUBJECT_MEAN, _ONE_SCAN = 1.0, 3.5, 4.0
_NOTHING = 1e-8  # of a column's own sum of squares


@dataclass(frozen=True, eq=False)
class Exchange:
    """Each of the ``rows`` is the mean of some of the hypothesis's scans, and lies in a block."""

    hypothesis: Hypothesis
    rows: list[list[int]]
    blocks: np.ndarray  # numbered from zero
    within_subjects: bool
    why_not: str  # the other scans are left out

    @property
    def scans(self) -> list[list[str]]:
        return [[self.hypothesis.members[k].record.prefix for k in row] for row in self.rows]

    @property
    def n_subjects(self) -> int:
        return len({self.hypothesis.members[row[0]].subject for row in self.rows})

    @property
    def left_out(self) -> dict[str, str]:
        used = {prefix for row in self.scans for prefix in row}
        prefixes = (member.record.prefix for member in self.hypothesis.members)
        return {prefix: self.why_not for prefix in prefixes if prefix not in used}

    @cached_property
    def tested(self) -> np.ndarray:
        assert self.hypothesis.tested
        return self._means(self.hypothesis.tested.columns)

    @cached_property
    def nuisance(self) -> list[tuple[str, np.ndarray]]:
        """Each term and column that says something which the blocks and earlier ones do not."""
        assert self.hypothesis.nuisance is not None
        kept: list[tuple[str, np.ndarray]] = []
        columns = self._means(self.hypothesis.nuisance).T
        for term, column in zip(self.hypothesis.nuisance_terms, columns, strict=True):
            if self._unexplained(column, (own for _, own in kept)):
                kept.append((term, column))
        return kept

    @property
    def freedom(self) -> int:
        return len(self.rows) - len(set(self.blocks)) - len(self.nuisance) - self.tested.shape[1]

    def others(self, contrast: int) -> list[np.ndarray]:
        """Return every column but that of one contrast."""
        return [*(own for _, own in self.nuisance), *np.delete(self.tested, contrast, axis=1).T]

    def information(self) -> float:
        """Return the sum of squares that is left to the least well determined contrast."""
        if self.n_subjects < LEAST_SUBJECTS or self.freedom < 2:
            return 0.0
        return min(self._unexplained(own, self.others(k)) for k, own in enumerate(self.tested.T))

    def centred(self, values: np.ndarray) -> np.ndarray:
        """Return rows × columns less their blocks' means, which no exchange alters."""
        sums = np.zeros((self.blocks.max() + 1, *values.shape[1:]))
        for block, row in zip(self.blocks, values, strict=True):
            sums[block] += row
        return values - (sums.T / np.bincount(self.blocks)).T[self.blocks]

    def shuffle(self, columns: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self.within_subjects:
            return columns * rng.choice([-1, 1], self.blocks.max() + 1)[self.blocks, None]
        order = np.empty(len(columns), int)
        by_block = np.argsort(self.blocks, kind="stable")
        order[by_block] = np.lexsort((rng.random(len(columns)), self.blocks))
        return columns[order]

    def _means(self, columns: np.ndarray) -> np.ndarray:
        return np.array([columns[row].mean(axis=0) for row in self.rows])

    def _unexplained(self, column: np.ndarray, others: Iterable[np.ndarray]) -> float:
        rest = self.centred(column)
        if others := list(others):
            basis = self.centred(np.column_stack(others))
            basis = basis / np.maximum(np.linalg.norm(basis, axis=0), 1e-300)
            rest = rest - basis @ np.linalg.lstsq(basis, rest, rcond=1e-8)[0]
        spread = np.sum((column - column.mean()) ** 2) + _NOTHING * column @ column
        return float(rest @ rest) if rest @ rest > _NOTHING * spread else 0.0


def plan_exchange(hypothesis: Hypothesis) -> Exchange | None:
    """Return the valid test that should have most power, if there is any."""
    members, owners = hypothesis.members, hypothesis.subjects
    subjects = [np.flatnonzero(owners == own).tolist() for own in dict.fromkeys(owners)]
    # So that subjects are compared at the same stage, take the session that most of them have.
    attendance = Counter(members[row[0]].session for row in hypothesis.visits)
    labels = sorted(attendance, key=lambda own: (-attendance[own], precedence((own or "").lower())))
    singles = [[min(row, key=lambda k: labels.index(members[k].session))] for row in subjects]

    def sites_and_visits(row: list[int]) -> Hashable:
        visits = Counter((str(members[k].site), members[k].session) for k in row)
        return tuple(sorted((site, count) for (site, _), count in visits.items()))

    alone = "no other subject has its site and as many scans"
    other = "subjects differ in their number of scans, so each gives one"
    plans = [
        (_SUBJECT_MEAN, subjects, sites_and_visits, alone),
        (_ONE_SCAN, singles, sites_and_visits, other),
        (
            _CHANGE,
            hypothesis.visits,
            lambda row: members[row[0]].subject,
            "its subject has one session",
        ),
    ]
    best, most = None, 0.0
    for variance, rows, block_of, why_not in plans:
        sizes = Counter(map(block_of, rows))
        numbers = {key: k for k, key in enumerate(key for key in sizes if sizes[key] > 1)}
        if rows := [row for row in rows if block_of(row) in numbers]:
            blocks = np.array([numbers[block_of(row)] for row in rows])
            plan = Exchange(hypothesis, rows, blocks, variance == _CHANGE, why_not)
            if (precision := plan.information() / variance) > most:
                best, most = plan, precision
    return best
