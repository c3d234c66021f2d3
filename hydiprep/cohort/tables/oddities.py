"""Values that would make or hide a finding unseen: codes for a missing number, and wild scans."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from hydiprep.bids.dataset import listing
from hydiprep.cohort.tables.members import Member
from hydiprep.cohort.tables.traits import level_of, number_of
from hydiprep.errors import UsageError

_MISSING_CODE = re.compile(r"-9+|99+|-?(777+|888+)|-1")
_FAR = 3  # times the range of the other values, beyond it
# A wild scan lies this many robust SDs from its site, in most regions or voxels.
_DEVIATIONS, _LEAST_SPREAD, _LEAST_SCANS = 8, 0.01, 6


def review_column(members: Sequence[Member], key: str, is_coded: bool) -> Iterator[str]:
    """Yield warnings about a column of the model, or refuse it."""
    cells = sorted({value for member in members if (value := member.value(key))})
    numbers = {cell: number for cell in cells if (number := number_of(key, cell)) is not None}
    if len(numbers) < len(cells):
        spellings = defaultdict(list)
        for cell in cells:
            spellings[level_of(key, cell)].append(cell)
        for own in (own for own in spellings.values() if len(own) > 1):
            yield f"the {key} {' and '.join(own)} were taken as one. If they differ, rename one."
    elif len(set(numbers.values())) > 4 and not is_coded:
        plain = [number for cell, number in numbers.items() if not _MISSING_CODE.fullmatch(cell)]
        for cell in filter(_MISSING_CODE.fullmatch, numbers):
            if _excess(numbers[cell], plain) > 1:
                raise UsageError(
                    f"the {key} {cell} looks like a code for a missing value. Write n/a; or, if it"
                    f" is real, {cell}.0."
                )
        ordered = sorted(set(numbers.values()))
        for end, rest in ((ordered[0], ordered[1:]), (ordered[-1], ordered[:-1])):
            if _excess(end, rest) > _FAR:
                yield f"the {key} {end:g} is so far from the rest that it alone sets the slope."


def _excess(number: float, others: list[float]) -> float:
    """Return how far a number lies beyond the others, over their range."""
    low, high = min(others, default=number), max(others, default=number)
    return max(low - number, number - high) / ((high - low) or np.inf)


def wild_scans(members: Sequence[Member], values: np.ndarray, what: str) -> Iterator[str]:
    """Warn of the scans whose row of ``values`` is unlike all the others'."""
    values = values[:, np.isfinite(values).mean(axis=0) > 0.9] if len(members) else values
    if len(members) < _LEAST_SCANS or not values.size:
        return
    usual, sites = np.nanmedian(values, axis=0), np.array([str(own.site) for own in members])
    rest = np.where(np.isfinite(values), values, usual) - usual
    for own in (sites == site for site in set(sites)):
        if own.sum() >= 3:
            rest[own] -= np.median(rest[own], axis=0)
    spread = np.maximum(1.4826 * np.median(np.abs(rest), axis=0), _LEAST_SPREAD * np.abs(usual))
    scores = np.median(np.abs(rest) / np.where(spread > 0, spread, np.inf), axis=1)
    if odd := [members[k].record.prefix for k in np.flatnonzero(scores > _DEVIATIONS).tolist()]:
        yield (
            f"{what} is far from the cohort's nearly everywhere in {listing(odd)}. One such scan"
            " can hide a finding, so look at its report."
        )
