"""The one test of whether two runs may be merged, or two scans pooled, in some respect."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

_NUMBER = re.compile(r"\d+\.?\d*(?:e[+-]?\d+)?")


def are_alike(first: Any, second: Any, tolerance: float | None = None) -> bool:
    """Whether two values agree. None stands for one that is not known, which agrees with any.

    With a relative ``tolerance``, each is a number, or a text that lists numbers.

    Examples
    --------
    >>> are_alike("1000 2005", "995 2000", tolerance=0.05), are_alike("1000 2000", "1000", 0.05)
    (True, False)
    """
    if first is None or second is None or first == second:
        return True
    if tolerance is None:
        return str(first).casefold() == str(second).casefold()
    ours, theirs = _numbers(first), _numbers(second)
    if len(ours) != len(theirs) or not ours:
        return False
    return all(max(pair) <= (1 + tolerance) * min(pair) for pair in zip(ours, theirs, strict=True))


def kinds_of(values: Iterable[Any], tolerance: float | None = None) -> list[int | None]:
    """Number the values so that those with one number are alike. An unknown value gets None.

    Kind 0 is the most common, or the first of the most common.

    Examples
    --------
    >>> kinds_of([3000, 1000, None, 1010], tolerance=0.05)
    [1, 0, None, 0]
    """
    values = list(values)
    counts = Counter(value for value in values if value is not None)
    kinds: list[list[Any]] = []
    for value, _ in counts.most_common():
        kind = next((kind for kind in kinds if are_alike(kind[0], value, tolerance)), None)
        if kind:
            kind.append(value)
        else:
            kinds.append([value])
    kinds.sort(key=lambda kind: -sum(counts[value] for value in kind))
    number_of = {value: number for number, kind in enumerate(kinds) for value in kind}
    return [number_of.get(value) for value in values]


def _numbers(value: Any) -> list[float]:
    return [float(number) for number in _NUMBER.findall(str(value))]
