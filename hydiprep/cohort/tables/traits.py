"""How the cells of participants.tsv are understood, as categories or as numbers."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable

from hydiprep.findings import Finding, finding
from hydiprep.io.tables import as_number

# BIDS lists these short forms as equal to the long ones.
_SEXES = {"m": "male", "f": "female", "o": "other"}
_SYNONYMS = {
    "sex": _SEXES,
    "gender": _SEXES,
    "handedness": {"l": "left", "r": "right", "a": "ambidextrous"},
}
# Spaces and punctuation inside a name, except between two digits: "site 1-2" is not "site 12".
_SEPARATORS = re.compile(r"(?<=\D)[\s_.-]+(?=\w)|(?<=\d)[\s_.-]+(?=[^\W\d])")
# A lower limit, such as ">89" or "89+".
_CAPPED = re.compile(r"(?:>=?|≥)\s*(\d+)|(\d+)\s*\+")


def level_of(column: str, value: str) -> str:
    """Return a standard form of a cell, which is the same for all spellings of one category."""
    number = as_number(value)
    if number is not None:
        return f"{number:.15g}"
    word = _SEPARATORS.sub("", value.casefold()).rstrip(".")
    return _SYNONYMS.get(column, {}).get(word, word)


def number_of(column: str, value: str) -> float | None:
    """Return the number in a cell, or None. An anonymised age such as ``89+`` counts as 89."""
    capped = _CAPPED.fullmatch(value)
    if capped and "age" in column.split("_"):
        return float(capped[1] or capped[2])
    return as_number(value)


def one_spelling(sites: Iterable[str]) -> tuple[dict[str, str], list[Finding]]:
    """Map each spelling of a site to its commonest one, and report the sites that have several."""
    counts_by_site: dict[str, Counter[str]] = defaultdict(Counter)
    for spelling in sorted(sites):
        counts_by_site[level_of("site", spelling)][spelling] += 1
    usual_spelling, findings = {}, []
    for counts in counts_by_site.values():
        commonest, _ = counts.most_common(1)[0]
        usual_spelling.update(dict.fromkeys(counts, commonest))
        if len(counts) > 1:
            spellings = " and ".join(counts)
            findings.append(finding("site-spellings-merged", spellings=spellings, site=commonest))
    return usual_spelling, findings
