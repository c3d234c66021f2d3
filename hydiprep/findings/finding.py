"""One finding, and how it is made from the catalogue."""

from collections.abc import Iterable
from typing import Any, Self

from hydiprep.findings.catalogue import SEVERITIES, Severity, catalogue


class Finding(str):
    """A message with a ``code`` and a ``severity``.

    It is a `str`, because released functions such as `classify_tissues` return their warnings as
    plain sentences. Logic must look at the code, and never at the wording.
    """

    code: str
    severity: Severity

    def __new__(cls, message: str, code: str, severity: Severity) -> Self:
        self = super().__new__(cls, message)
        self.code = code
        self.severity = severity
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.code, self.severity)

    @property
    def explains_others(self) -> bool:
        entry = catalogue().get(self.code)
        return entry is not None and entry.explains_others


def finding(code: str, /, **fields: object) -> Finding:
    """Return a finding of the catalogue, with the fields of its message filled in.

    Examples
    --------
    >>> found = finding("low-snr", snr=6.25)
    >>> found.severity, found
    ('warning', 'the SNR of b0 is only 6.2.')
    """
    entry = catalogue()[code]
    return Finding(entry.message.format(**fields), code, entry.severity)


def as_finding(message: str, code: str = "uncoded") -> Finding:
    """Return a finding as it is, and give a plain sentence this code."""
    if isinstance(message, Finding):
        return message
    return finding(code, message=message)


def by_severity(findings: Iterable[Finding]) -> list[Finding]:
    """Return each finding once, the most serious first, and otherwise in the order given."""
    return sorted(dict.fromkeys(findings), key=lambda found: SEVERITIES.index(found.severity))


def first_causes(findings: Iterable[Finding]) -> list[Finding]:
    """Return the findings without those that are mere symptoms of another, and the causes first."""
    findings = list(findings)
    codes = {found.code for found in findings}
    dropped: set[str] = set()
    for entry in filter(None, map(catalogue().get, codes)):
        dropped.update(entry.symptoms)
        if entry.needs_a_symptom and codes.isdisjoint(entry.symptoms):
            dropped.add(entry.code)
    kept = [found for found in findings if found.code not in dropped]
    return sorted(kept, key=lambda found: not found.explains_others)
