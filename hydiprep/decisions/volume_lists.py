"""Lists of volumes as people write them, such as ``3,10-12``."""

import re
from collections.abc import Iterable
from itertools import groupby

from hydiprep.limits import MAX_VOLUMES

ALL = "all"
# No number has a leading zero, so that a date such as 2026-10-12 or 03-05 is not taken for one.
_RANGE = re.compile(r"(0|[1-9]\d*)(?:-(0|[1-9]\d*))?")


def parse_volumes(text: str) -> set[int] | None:
    """Return the volumes that a text names, or None if it is not such a list.

    Examples
    --------
    >>> sorted(parse_volumes("3, 10 - 12"))
    [3, 10, 11, 12]
    >>> parse_volumes("10-Dec") is None
    True
    """
    text = re.sub(r"\s*[-\u2010-\u2015]\s*", "-", text)
    volumes: set[int] = set()
    for part in filter(None, re.split(r"[,;\s]+", text)):
        ends = _RANGE.fullmatch(part)
        if not ends:
            return None
        first, last = int(ends[1]), int(ends[2] or ends[1])
        if not first <= last <= MAX_VOLUMES:
            return None
        volumes.update(range(first, last + 1))
    return volumes or None


def format_volumes(volumes: Iterable[int]) -> str:
    """Return the shortest list, so that equal sets of volumes have equal texts.

    Examples
    --------
    >>> format_volumes([12, 3, 10, 11])
    '3,10-12'
    """
    parts = []
    for _, stretch in groupby(enumerate(sorted(set(volumes))), lambda pair: pair[1] - pair[0]):
        first, *others = (volume for _, volume in stretch)
        parts.append(f"{first}-{others[-1]}" if others else str(first))
    return ",".join(parts)
