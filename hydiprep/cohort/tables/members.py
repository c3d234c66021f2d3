"""The scans that make up a cohort, and those that are missing from it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from hydiprep.bids import names
from hydiprep.bids.records import Record
from hydiprep.decisions import Decisions, Ruling
from hydiprep.findings import Finding
from hydiprep.io.tables import Row
from hydiprep.stages.spec import Comparison

ID_COLUMNS = ("participant_id", "session_id", "site", "scan")
SESSION = "session"
# The reasons in missing.tsv of a subject who has no scan at all.
NO_DIFFUSION_SCAN, ONLY_LISTED = "it has no diffusion scan", "only participants.tsv has it"
NEVER_SCANNED = (NO_DIFFUSION_SCAN, ONLY_LISTED)


class Difference(NamedTuple):
    """Why a scan is not pooled with the others, in the results that a comparison covers."""

    comparison: Comparison
    reason: str


@dataclass(frozen=True)
class Member:
    """A scan that has results.

    Attributes
    ----------
    record : Record
    site : str or None
    traits : dict
        Its row of participants.tsv, together with its row of sessions.tsv.
    quality : dict
        Its quality figures, including those of its registration.
    differences : list of Difference
    ruling : Ruling
        What the decisions mean for it.
    figures : dict
        Its quality figures as cells, for use as covariates.
    """

    record: Record
    site: str | None
    traits: Row
    quality: dict[str, Any]
    differences: list[Difference] = field(default_factory=list)
    ruling: Ruling = field(default_factory=Ruling)
    figures: Row = field(default_factory=dict)

    @property
    def verdict(self) -> str:
        """The verdict once the decisions are heeded."""
        return self.ruling.verdict(self.record)

    def compared(self, comparison: Comparison) -> Any:
        """Return its value in a comparison."""
        return comparison.value(self.record, self.quality)

    def why_apart(self, model: str | None = None, segmentation: str | None = None) -> str | None:
        """Return why it is not pooled in a model or a segmentation; or, given neither, in any."""
        covering = (own for own in self.differences if own.comparison.covers(model, segmentation))
        return next((difference.reason for difference in covering), None)

    @property
    def subject(self) -> str:
        return names.entities(self.record.prefix)["sub"]

    @property
    def session(self) -> str | None:
        return session_of(self.record)

    def value(self, column: str) -> str | None:
        """Return a trait. ``session`` is the session's label, unless a table has such a column."""
        if column == SESSION and column not in self.traits:
            return self.session
        return self.figures[column] if column in self.figures else self.traits.get(column)

    @property
    def ids(self) -> dict[str, str | None]:
        """Its cells in the `ID_COLUMNS`."""
        return ids_of(self.record.prefix, self.site)

    @property
    def shortfall(self) -> dict[str, Any] | None:
        """Its row of missing.tsv, if it finished without all the results that were planned."""
        failure = self.quality.get("Failure")
        if not failure:
            return None
        reason = f"registration failed ({failure}), so it has no template regions or maps"
        return self.ids | {"status": "partial", "reason": reason}


@dataclass(frozen=True)
class Cohort:
    """The scans on which the group level works.

    Attributes
    ----------
    out_dir : Path
    members : list of Member
    absent : list of dict
        The `ID_COLUMNS`, ``status`` and ``reason`` of each scan that has no usable results.
    site_column : str or None
        The column of the sites, as the user named it.
    columns : list of str
        The columns of the members' traits.
    levels : dict
        The levels of each column that the dataset describes as categories.
    findings : list of Finding
        What was found while participants.tsv and sessions.tsv were read.
    units : dict
        The unit of each column for which the dataset states one.
    unusable_columns : dict
        Why a column cannot be tested or be a covariate.
    set_aside : list of Member
        The scans that have results, but that a decision excludes or outdates. They can still be
        reviewed, and ``absent`` lists them too.
    decisions : Decisions
    """

    out_dir: Path
    members: list[Member]
    absent: list[dict[str, Any]]
    site_column: str | None
    columns: list[str]
    levels: dict[str, list[str]]
    findings: list[Finding]
    units: dict[str, str] = field(default_factory=dict)
    unusable_columns: dict[str, str] = field(default_factory=dict)
    set_aside: list[Member] = field(default_factory=list)
    decisions: Decisions = field(default_factory=Decisions)

    @property
    def with_results(self) -> list[Member]:
        """The members and the scans that were set aside, by name."""
        return sorted([*self.members, *self.set_aside], key=lambda member: member.record.prefix)

    @property
    def missing(self) -> list[dict[str, Any]]:
        """The rows of missing.tsv: the absent scans, and then those that lack some results."""
        partial = [member.shortfall for member in self.members if member.shortfall]
        unlike = [
            member.ids | {"status": "unlike", "reason": difference.reason}
            for member in self.members
            for difference in member.differences
        ]
        return [*self.absent, *partial, *unlike]


def prefixes_of(members: Iterable[Member]) -> list[str]:
    """Return the BIDS prefix of each scan."""
    return [member.record.prefix for member in members]


def session_of(record: Record) -> str | None:
    return names.entities(record.prefix).get("ses")


def ids_of(prefix: str, site: str | None) -> dict[str, str | None]:
    entities = names.entities(prefix)
    return {
        "participant_id": f"sub-{entities['sub']}",
        "session_id": names.join({"ses": entities.get("ses")}) or None,
        "site": site,
        "scan": prefix,
    }
