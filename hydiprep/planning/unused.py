"""Naming each diffusion image and field map that is passed over, with the reason."""

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from hydiprep.bids import names, parts
from hydiprep.bids.dataset import Dataset, why_no_series
from hydiprep.bids.fieldmaps import Fieldmaps
from hydiprep.findings import Finding, finding
from hydiprep.planning.plan import Plan

Visit = tuple[Fieldmaps, list[Plan]]  # of one session


def unused_series(dataset: Dataset, subject: str, images: Sequence[Path]) -> Iterator[Finding]:
    """Yield a notice for each ``_dwi`` image that its name or its place rules out."""
    series = [path for path in images if path.parent.name == "dwi" and names.suffix(path) == "dwi"]
    paired = {
        part
        for path in series
        if not why_no_series(path)
        for part in parts.complex_pair(path) or ()
    }
    for path in series:
        if path not in paired and (reason := why_no_series(path)):
            redundant = not parts.stands_for_series(path) and parts.sibling(path, "mag")
            yield notice(path, "the magnitude serves for its series" if redundant else reason)
    for path in dataset.strays(subject):
        yield notice(path, "BIDS has a series as sub-X/[ses-Y/]dwi/sub-X_*_dwi.nii[.gz]")


def unused_fieldmaps(images: Collection[Path], visits: Sequence[Visit]) -> Iterator[Finding]:
    """Yield a notice for each field map of the visited sessions that none of their scans uses."""
    plans = [(fieldmaps, plan) for fieldmaps, own in visits for plan in own]
    running = (plan for _, plan in plans if plan.runs("fieldmaps"))
    used = {path for plan in running for source in plan.fields for path in source.files}
    sessions = {plan.scan.reference.path.parent.parent for _, plan in plans}
    for path in images:
        if path in used or parts.sibling(path, "mag") in used:
            continue
        reasons = [
            fieldmaps.faults.get(path)
            or next(step.skipped for step in plan.steps if step.name == "fieldmaps")
            or "another source serves its scan"
            for fieldmaps, plan in plans
            if path in fieldmaps.faults or any(path in fieldmaps.linked(r) for r in plan.scan.runs)
        ]
        if reasons or any(path.parent.parent in (own, own.parent) for own in sessions):
            yield notice(path, next(iter(reasons), "no IntendedFor or B0FieldSource links it"))


def notice(path: Path, reason: str) -> Finding:
    return finding("file-not-used", file=path.name, reason=reason)
