"""Phrases that the group level's findings and methods paragraph share."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from hydiprep.bids.dataset import listing
from hydiprep.findings import Finding, finding


def in_words(phrases: Sequence[str]) -> str:
    """Join phrases as a sentence would.

    Examples
    --------
    >>> in_words(["site", "age", "sex"])
    'site, age and sex'
    """
    if len(phrases) < 2:
        return "".join(phrases)
    return f"{', '.join(phrases[:-1])} and {phrases[-1]}"


def left_out_findings(analysis: str, reasons: Mapping[str, str]) -> list[Finding]:
    """Return one finding for each reason, given the reason for each scan that was left out."""
    scans_by_reason = defaultdict(list)
    for prefix, reason in reasons.items():
        scans_by_reason[reason].append(prefix)
    return [
        finding("scans-left-out", analysis=analysis, reason=reason, scans=listing(prefixes))
        for reason, prefixes in scans_by_reason.items()
    ]
