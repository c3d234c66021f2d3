"""What the cells of participants.tsv mean: one level in several spellings, a code, a capped age."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable

from hydiprep.io.tables import as_number

# BIDS lists these short forms as equal to the long ones.
_SEXES = {"m": "male", "f": "female", "o": "other"}
_SYNONYMS = {
    "sex": _SEXES,
    "gender": _SEXES,
    "handedness": {"l": "left", "r": "right", "a": "ambidextrous"},
}
_CAPPED = re.compile(r"(?:>=?|≥)\s*(\d+)|(\d+)\s*\+")


def level_of(column: str, value: str) -> str:
    """Return the form in which two cells are equal if they name the same category."""
    if (number := as_number(value)) is not None:
        return f"{number:.15g}"
    word = re.sub(r"(?<=\D)[\s_.-]+(?=\w)|(?<=\d)[\s_.-]+(?=[^\W\d])", "", value.casefold()).rstrip(
        "."
    )
    return _SYNONYMS.get(column, {}).get(word, word)


def number_of(column: str, value: str) -> float | None:
    """Return a cell's number. An age such as ``89+``, which hides the oldest, counts as 89."""
    capped = _CAPPED.fullmatch(value) if "age" in column.split("_") else None
    return float(capped[1] or capped[2]) if capped else as_number(value)


def one_spelling(sites: Iterable[str]) -> tuple[dict[str, str], list[str]]:
    """Return the commonest spelling of each site, and a note for each that has several."""
    spellings: dict[str, Counter[str]] = defaultdict(Counter)
    for site in sorted(sites):
        spellings[level_of("site", site)][site] += 1
    usual = {own: counts.most_common(1)[0][0] for counts in spellings.values() for own in counts}
    notes = [
        f"the sites {' and '.join(counts)} were taken as one, {counts.most_common(1)[0][0]}."
        for counts in spellings.values()
        if len(counts) > 1
    ]
    return usual, notes
