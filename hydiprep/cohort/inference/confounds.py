"""Differences of acquisition or processing that go with a tested column."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from hydiprep.cohort.tables.comparisons import comparisons_of
from hydiprep.cohort.tables.members import Member
from hydiprep.likeness import kinds_of
from hydiprep.stages.spec import Comparison

# A difference goes with the tested column if that explains this share of what the site and the
# covariates leave of it. In a large cohort, a smaller share counts too if chance cannot explain it.
_MIN_SHARE = 0.1
_MAX_P = 0.01


class Confound(NamedTuple):
    """``share`` is the partial R² of the difference on the tested terms."""

    comparison: Comparison
    share: float


def find_confounds(
    members: list[Member], tested: np.ndarray, nuisance: np.ndarray
) -> list[Confound]:
    """Return the differences between these scans that the test could mistake for its effect."""
    adjusted = np.column_stack([np.ones(len(members)), nuisance])
    whole = np.hstack([adjusted, tested])
    n_tested, n_free = tested.shape[1], len(members) - whole.shape[1]
    confounds = []
    for comparison in comparisons_of(members):
        # Scans that differ in the others are not pooled, or only lack some models.
        if comparison.alike or comparison.column == "models":
            continue
        shares = [0.0]
        for indicator in _indicators(members, comparison):
            before, after = _misfit(adjusted, indicator), _misfit(whole, indicator)
            if before > 1e-8:
                shares.append(1 - after / before)
        share = min(max(shares), 1.0)
        p = special.betainc(n_free / 2, n_tested / 2, 1 - share)  # that of the F test
        if share >= _MIN_SHARE * n_tested or p < _MAX_P:
            confounds.append(Confound(comparison, share))
    return confounds


def _indicators(members: list[Member], comparison: Comparison) -> Iterator[np.ndarray]:
    """Yield, for each kind of scan, ones for the scans of that kind and zeros for the others."""
    kinds = kinds_of((member.compared(comparison) for member in members), comparison.tolerance)
    if any(kinds):
        for kind in set(kinds) - {None}:
            yield np.array([own == kind for own in kinds], float)


def _misfit(design: np.ndarray, values: np.ndarray) -> float:
    return float(np.sum((values - design @ np.linalg.lstsq(design, values)[0]) ** 2))
