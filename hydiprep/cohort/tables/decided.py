"""What the group level reports about the decisions."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from hydiprep.bids.dataset import listing
from hydiprep.bids.records import Record
from hydiprep.cohort.tables.members import Cohort
from hydiprep.decisions import Decisions, Ruling
from hydiprep.decisions.rulings import NO_REASON
from hydiprep.findings import Finding, finding


def idle_decisions(
    decisions: Decisions, scans: Sequence[tuple[Record, Ruling, str | None]]
) -> Iterator[Finding]:
    """Report the rows that change nothing. Each scan has its ruling, and its status if absent."""
    has_effect: dict[int, bool] = defaultdict(bool)
    for record, ruling, status in scans:
        codes = {found.code for found in record.findings}
        for row in ruling.rows:
            if row.action == "accept":
                has_effect[row.line] |= not status
            elif row.action == "waive" and row.subject and not status:
                has_effect[row.line] |= row.target in codes
    for row in decisions.rows:
        if not has_effect.get(row.line, True):
            reason = "the scan that it accepts has no usable results"
            if row.action == "waive":
                reason = f"the scan has no finding {row.target}"
            assert decisions.path
            file = decisions.path.name
            yield finding("decision-without-effect", line=row.line, file=file, reason=reason)


def decision_findings(cohort: Cohort) -> Iterator[Finding]:
    """Name the scans that decisions have taken out of the tests, or brought into them."""
    excluded = [row["scan"] for row in cohort.absent if row["status"] == "excluded"]
    if excluded:
        yield finding("scans-excluded", scans=listing(excluded))
    overruled = [
        member.record.prefix
        for member in cohort.members
        if member.record.verdict == "fail" and member.verdict != "fail"
    ]
    if overruled:
        yield finding("verdict-overruled", scans=listing(overruled))


def with_waivers(findings: Sequence[Finding], decisions: Decisions) -> list[Finding]:
    """Make a note of each finding about the cohort whose code is waived for all scans."""
    reasons = {
        row.target: row.reason
        for row in decisions.rows
        if row.action == "waive" and not row.entities
    }
    return [
        Finding(f"{found} Waived: {reasons[found.code] or NO_REASON}", found.code, "note")
        if found.code in reasons
        else found
        for found in findings
    ]
