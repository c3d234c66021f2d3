"""Values that can create or hide an effect unnoticed: odd cells of a table, and extreme scans."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from hydiprep.bids.dataset import listing
from hydiprep.cohort.tables.members import Member
from hydiprep.cohort.tables.traits import level_of, number_of
from hydiprep.errors import UsageError
from hydiprep.findings import Finding, finding

# The SD of a normal distribution, divided by its median absolute deviation (MAD).
SD_PER_MAD = 1.4826
# A single figure is an outlier beyond this many robust SDs, as 1 normal value in 2,000 would be.
OUTLIER_SDS = 3.5

# Numbers that spreadsheets use for a missing value. Long ones are hardly ever real. Short ones,
# such as 9 or -1, often are, so they must also lie far from the other values.
_LONG_CODE = re.compile(r"-([6-9])\1+|-?([6-9])\2\2+|-?9+9[5-8]|-1000+")
_SHORT_CODE = re.compile(r"-[1-9]|[7-9]|77|88|9[6-9]|-9[5-8]")
# A column with fewer distinct numbers has no range by which to call one of them extreme.
_MIN_DISTINCT_NUMBERS = 3
# How far beyond the other values a number must lie to be suspect, in units of their range. The
# limit is lower for a number that also looks like a code.
_CODE_DISTANCE = 1
_EXTREME_DISTANCE = 3
_DIGIT_GAP = 4  # steps of the scale between its top and a code of one digit, as from 5 to 9

# A scan is extreme if it lies this many robust SDs from its site in most regions or voxels. The
# limit is far above `OUTLIER_SDS`, so that a patient with a real effect is not reported.
_EXTREME_SCAN_SDS = 8
# The SD is taken to be at least this fraction of the median, in case the scans hardly differ.
_MIN_RELATIVE_SD = 0.01
# A median needs enough scans: in the cohort, at a site, and as a fraction in a region or voxel.
_MIN_SCANS = 6
_MIN_SCANS_AT_SITE = 3
_MIN_KNOWN_FRACTION = 0.9


def review_column(members: Sequence[Member], key: str, levels: Sequence[str]) -> list[Finding]:
    """Return the findings about a column that is tested or used as a covariate.

    Parameters
    ----------
    members : sequence of Member
    key : str
        The column.
    levels : sequence of str
        The values that the dataset describes as its categories. They are not suspected.

    Raises
    ------
    UsageError
        If a number looks like a code for a missing value.
    """
    cells = sorted({member.value(key) or "" for member in members} - {""})
    described = {level_of(key, level) for level in levels}
    numbers = {cell: number for cell in cells if (number := number_of(key, cell)) is not None}
    suspects = [cell for cell in numbers if level_of(key, cell) not in described]
    _refuse_missing_codes(key, numbers, suspects, has_words=len(numbers) < len(cells))
    if len(numbers) < len(cells):
        return list(_merged_spellings(key, cells))
    distinct = sorted(set(numbers.values()))
    if not suspects or len(distinct) < _MIN_DISTINCT_NUMBERS:
        return []
    return list(_extreme_numbers(key, distinct))


def _merged_spellings(key: str, cells: list[str]) -> Iterator[Finding]:
    by_level = defaultdict(list)
    for cell in cells:
        by_level[level_of(key, cell)].append(cell)
    for spellings in by_level.values():
        if len(spellings) > 1:
            yield finding("level-spellings-merged", column=key, spellings=" and ".join(spellings))


def _refuse_missing_codes(
    key: str, numbers: dict[str, float], suspects: list[str], has_words: bool
) -> None:
    # A user vouches for a number by writing it with more decimals than any other.
    decimals = {cell: len(cell.partition(".")[2]) for cell in numbers}
    codes = {}
    for cell in suspects:
        text = f"{numbers[cell]:.15g}"
        others = [count for other, count in decimals.items() if other != cell]
        is_vouched_for = decimals[cell] > max(others, default=0)
        if not is_vouched_for and (_LONG_CODE.fullmatch(text) or _SHORT_CODE.fullmatch(text)):
            codes[cell] = bool(_LONG_CODE.fullmatch(text))
    for cell, is_long in codes.items():
        number = numbers[cell]
        # Codes often come in sets, such as 8 and 9. But far smaller ones may be real values.
        like = [numbers[own] for own in codes if 0.5 < numbers[own] / number < 2]
        ordinary = [
            own for other, own in numbers.items() if own not in like and not codes.get(other)
        ]
        if all(_stands_apart(code, ordinary, is_long, has_words) for code in like):
            raise UsageError(
                f"the {key} {cell} looks like a code for a missing value. Write n/a if it is"
                f" missing, or {number:.{max(decimals.values()) + 1}f} if it is real."
            )


def _stands_apart(code: float, ordinary: list[float], is_long: bool, has_words: bool) -> bool:
    if len(set(ordinary)) < 2:
        return is_long and (has_words or bool(ordinary))
    if code in range(10):
        steps = np.diff(sorted(set(ordinary)))
        return bool(code - max(ordinary) >= _DIGIT_GAP * steps.max())
    is_the_only_negative = code < 0 <= min(ordinary) and (is_long or min(ordinary) > 1)
    return is_the_only_negative or _distance_beyond(code, ordinary) > _CODE_DISTANCE


def _extreme_numbers(key: str, ordered: list[float]) -> Iterator[Finding]:
    for end, others in ((ordered[0], ordered[1:]), (ordered[-1], ordered[:-1])):
        if _distance_beyond(end, others) > _EXTREME_DISTANCE:
            yield finding("covariate-extreme", column=key, value=end)


def _distance_beyond(number: float, others: list[float]) -> float:
    """Return how far a number lies outside the range of the others, in units of that range."""
    if len(set(others)) < 2:
        return 0.0
    low, high = min(others), max(others)
    return max(low - number, number - high) / (high - low)


def wild_scans(members: Sequence[Member], values: np.ndarray, measure: str) -> Iterator[Finding]:
    """Report the scans whose values are far from those of the others nearly everywhere.

    ``values`` has a row for each member, and a column for each region or voxel.
    """
    if len(members) < _MIN_SCANS:
        return
    values = values[:, np.isfinite(values).mean(axis=0) > _MIN_KNOWN_FRACTION]
    if not values.size:
        return
    medians = np.nanmedian(values, axis=0)
    residuals = np.where(np.isfinite(values), values, medians) - medians
    sites = np.array([str(member.site) for member in members])
    for site in set(sites):
        at_site = sites == site
        if at_site.sum() >= _MIN_SCANS_AT_SITE:
            residuals[at_site] -= np.median(residuals[at_site], axis=0)

    distances = np.abs(residuals)
    sds = np.maximum(SD_PER_MAD * np.median(distances, axis=0), _MIN_RELATIVE_SD * np.abs(medians))
    scores = np.median(distances / np.where(sds > 0, sds, np.inf), axis=1)
    extreme = np.flatnonzero(scores > _EXTREME_SCAN_SDS).tolist()
    if extreme:
        prefixes = [members[index].record.prefix for index in extreme]
        yield finding("scan-far-from-cohort", measure=measure, scans=listing(prefixes))
