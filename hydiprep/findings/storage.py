"""Findings as they stand in sidecars and records."""

from collections.abc import Iterable, Mapping
from typing import Any

from hydiprep.findings.catalogue import Severity
from hydiprep.findings.finding import Finding, by_severity

# The lists of plain messages, which are all that releases before 1.2 wrote.
_MESSAGE_LISTS: dict[str, Severity] = {
    "Faults": "fault",
    "Warnings": "warning",
    "Undecided": "undecided",
}


def to_json(findings: Iterable[Finding]) -> list[dict[str, str]]:
    return [
        {"Code": found.code, "Severity": found.severity, "Message": str(found)}
        for found in findings
    ]


def sidecar_fields(findings: Iterable[Finding]) -> dict[str, list[Any]]:
    """Return ``Findings``, and the lists of plain messages. ``Warnings`` holds the faults too."""
    ordered = by_severity(findings)

    def messages(*severities: Severity) -> list[str]:
        return [str(found) for found in ordered if found.severity in severities]

    return {
        "Warnings": messages("fault", "warning"),
        "Faults": messages("fault"),
        "Undecided": messages("undecided"),
        "Findings": to_json(ordered),
    }


def read_findings(fields: Mapping[str, Any]) -> list[Finding]:
    """Return what `sidecar_fields` wrote. A message that has no code is given ``uncoded``."""
    findings = [
        Finding(entry["Message"], entry["Code"], entry["Severity"])
        for entry in fields.get("Findings", ())
    ]
    for key, severity in _MESSAGE_LISTS.items():
        findings += [Finding(message, "uncoded", severity) for message in fields.get(key, ())]
    return by_severity(findings)
