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
    confounds = []
    for comparison in comparisons_of(members):
        # Scans that differ in the others are not pooled, or only lack some models.
        if comparison.alike or comparison.column == "models":
            continue
        shares = [
            share_explained(own, tested, nuisance) for own in _indicators(members, comparison)
        ]
        if any(shares):
            confounds.append(Confound(comparison, max(shares)))
    return confounds


def share_explained(values: np.ndarray, tested: np.ndarray, nuisance: np.ndarray) -> float:
    """Return the partial R² of some values on the tested terms, or 0 if it is negligible."""
    adjusted = np.column_stack([np.ones(len(values)), nuisance])
    whole = np.hstack([adjusted, tested])
    n_tested, n_free = tested.shape[1], len(values) - whole.shape[1]
    before = _misfit(adjusted, values)
    if before <= 1e-8 or n_free < 1:
        return 0.0
    share = float(np.clip(1 - _misfit(whole, values) / before, 0, 1))
    p = special.betainc(n_free / 2, n_tested / 2, 1 - share)  # that of the F test
    return share if share >= _MIN_SHARE * n_tested or p < _MAX_P else 0.0


def _indicators(members: list[Member], comparison: Comparison) -> Iterator[np.ndarray]:
    """Yield, for each kind of scan, ones for the scans of that kind and zeros for the others."""
    kinds = kinds_of((member.compared(comparison) for member in members), comparison.tolerance)
    if any(kinds):
        for kind in set(kinds) - {None}:
            yield np.array([own == kind for own in kinds], float)


def _misfit(design: np.ndarray, values: np.ndarray) -> float:
    return float(np.sum((values - design @ np.linalg.lstsq(design, values)[0]) ** 2))
