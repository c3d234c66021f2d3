"""What hydiprep has to tell its user about data and results, each kind under a stable code.

The TOML files of this package are the catalogue. They give each code its severity, its message, its
cause and its cure, and the manual's list is made from them. A code that was released never changes.
"""

from hydiprep.findings.catalogue import SEVERITIES, Entry, Severity, catalogue
from hydiprep.findings.finding import Finding, as_finding, by_severity, finding, first_causes
from hydiprep.findings.storage import read_findings, sidecar_fields, to_json

__all__ = [
    "SEVERITIES",
    "Entry",
    "Finding",
    "Severity",
    "as_finding",
    "by_severity",
    "catalogue",
    "finding",
    "first_causes",
    "read_findings",
    "sidecar_fields",
    "to_json",
]
