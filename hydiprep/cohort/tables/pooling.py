"""Keeping apart the scans whose measures do not mean what those of the others do."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

from hydiprep.bids.dataset import listing
from hydiprep.cohort.tables.comparisons import comparisons_of
from hydiprep.cohort.tables.members import Cohort, Difference, Member, prefixes_of
from hydiprep.cohort.wording import in_words
from hydiprep.findings import Finding, finding
from hydiprep.likeness import are_alike, kinds_of
from hydiprep.stages.spec import Comparison

# Two scans of one session often differ in these by design, and are still repeated measurements.
_MAY_DIFFER_IN_A_VISIT = ("phase_encoding", "n_volumes", "field_of_view", "models")


def keep_apart(cohort: Cohort, include_failed: bool) -> Cohort:
    """Return the cohort with a `Difference` on each scan that is unlike most of its peers.

    Scans whose verdict is ``fail`` are passed over, unless they will be used.
    """
    everyone = [replace(member, differences=[]) for member in cohort.members]
    members = [own for own in everyone if include_failed or own.verdict != "fail"]
    comparisons = comparisons_of(members)
    sites = _grouped(members, lambda member: member.site)
    for comparison in comparisons:
        if comparison.alike == "cohort":
            _mark_the_rarer(members, comparison, "most scans")
        elif comparison.alike == "site":
            for at_site in sites:
                _mark_the_rarer(at_site, comparison, "most scans of its site")
    for at_site in sites:
        _part_unlike_repeats(at_site, comparisons)
    return replace(cohort, members=everyone)


def _mark_the_rarer(members: Sequence[Member], comparison: Comparison, peers: str) -> None:
    members = [member for member in members if not member.why_apart()]
    values = [member.compared(comparison) for member in members]
    kinds = kinds_of(values, comparison.tolerance)
    for member, value, kind in zip(members, values, kinds, strict=True):
        if kind:
            usual = values[kinds.index(0)]
            reason = f"its {comparison.column} ({value}) is not that of {peers} ({usual})"
            member.differences.append(Difference(comparison, reason))


def _part_unlike_repeats(members: Sequence[Member], comparisons: list[Comparison]) -> None:
    """Tests average the scans of a session. Of unlike ones, keep the site's usual kind."""
    members = [member for member in members if not member.why_apart()]
    visits = _grouped(members, lambda member: (member.subject, member.session))
    repeated = [visit for visit in visits if len(visit) > 1]
    for comparison in comparisons if repeated else ():
        if comparison.alike or comparison.column in _MAY_DIFFER_IN_A_VISIT:
            continue
        kinds = kinds_of((member.compared(comparison) for member in members), comparison.tolerance)
        kind_of = {own.record.prefix: kind or 0 for own, kind in zip(members, kinds, strict=True)}
        for visit in repeated:
            scans = [member for member in visit if not member.why_apart()]
            kept = min(scans, key=lambda member: kind_of[member.record.prefix])
            for member in scans:
                value, usual = member.compared(comparison), kept.compared(comparison)
                if not are_alike(value, usual, comparison.tolerance):
                    reason = (
                        f"its {comparison.column} ({value}) is not that of the other scan of its"
                        f" session ({usual})"
                    )
                    member.differences.append(Difference(comparison, reason))


def _grouped(members: Sequence[Member], key: Callable[[Member], Hashable]) -> list[list[Member]]:
    groups = defaultdict(list)
    for member in members:
        groups[key(member)].append(member)
    return list(groups.values())


def pooling_findings(members: Sequence[Member]) -> list[Finding]:
    """Name the scans that are kept apart, and the results from which they are."""
    scans = defaultdict(list)
    for member in members:
        for comparison, reason in member.differences:
            results = in_words(list(dict.fromkeys([*comparison.models, *comparison.segmentations])))
            scans[reason, f"the results of {results}" if results else "all results"].append(member)
    return [
        finding("scans-kept-apart", results=results, reason=reason, scans=listing(prefixes_of(own)))
        for (reason, results), own in scans.items()
    ]
