"""Matching decisions to scans."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

from hydiprep.bids import names
from hydiprep.bids.dataset import listing
from hydiprep.bids.records import Record, recorded_prefixes
from hydiprep.decisions.file import Decision, read_decisions
from hydiprep.decisions.volume_lists import ALL, format_volumes, parse_volumes
from hydiprep.errors import InputError

NO_REASON = "no reason was given"


@dataclass(frozen=True)
class Ruling:
    """What the decisions mean for one scan.

    Attributes
    ----------
    rows : tuple of Decision
        Those that hold for it.
    judgement : Decision or None
        The row that accepts or excludes it.
    dropped : dict
        The volumes to drop from each run, as in ``{"sub-01/dwi/sub-01_dwi.nii": "3,10-12"}``. A
        whole run is ``"all"``.
    """

    rows: tuple[Decision, ...] = ()
    judgement: Decision | None = None
    dropped: dict[str, str] = field(default_factory=dict)

    @property
    def is_excluded(self) -> bool:
        return self.judgement is not None and self.judgement.action == "exclude"

    @property
    def is_accepted(self) -> bool:
        return self.judgement is not None and self.judgement.action == "accept"

    @property
    def reason(self) -> str:
        """Why the scan is accepted or excluded."""
        return (self.judgement and self.judgement.reason) or NO_REASON

    @property
    def waived(self) -> set[str]:
        return {row.target for row in self.rows if row.action == "waive"}

    def verdict(self, record: Record) -> str:
        """Return the verdict that counts. The record keeps the automatic one."""
        if record.problem or not self.rows:
            return record.verdict
        if self.is_accepted:
            return "pass"
        standing = [found for found in record.findings if found.code not in self.waived]
        return replace(record, findings=standing).verdict


class Decisions:
    """The rows of a file of decisions. Without a file, there are none."""

    def __init__(self, path: Path | None = None, rows: Iterable[Decision] = ()) -> None:
        self.path, self.rows = path, list(rows)
        self._by_subject: dict[str | None, list[Decision]] = defaultdict(list)
        for row in self.rows:
            self._by_subject[row.entities.get("sub")].append(row)

    @classmethod
    def read(cls, path: Path | None, bids_dir: Path, out_dir: Path | None = None) -> Self:
        """Read a file, and check that each row is about something in the dataset or the results."""
        decisions = cls(path, read_decisions(path) if path else ())
        for row in decisions.rows:
            if not any(map(row.may_concern, _known_names(row, bids_dir, out_dir))):
                raise decisions._unmatched(row, list(_known_names(row, bids_dir, out_dir)))
        return decisions

    def error(self, row: Decision, problem: str) -> InputError:
        return InputError(self.path or "", f"line {row.line} {problem}")

    def require_matches(self, scans: Sequence[Record], bids_dir: Path) -> None:
        """Raise `InputError` for a row whose runs are all in these scans, but that names none."""
        of_subject = defaultdict(list)
        for scan in scans:
            of_subject[names.entities(scan.prefix)["sub"]].append(scan)
        for row in (row for row in self.rows if row.scan):
            own = of_subject.get(row.entities.get("sub", ""), [])
            if not own or any(_named_runs(row, scan) is not None for scan in own):
                continue
            seen = {Path(run).name for scan in own for run in scan.runs}
            images = (name for name in _known_names(row, bids_dir, None) if ".nii" in name)
            if all(name in seen for name in images if row.may_concern(name)):
                raise self._unmatched(row, [scan.prefix for scan in own])

    def _unmatched(self, row: Decision, known: Sequence[str]) -> InputError:
        named = row.scan or names.join({"sub": row.subject, "ses": row.session})
        if not known:
            cure = "Write the subject as its folder is named, with any leading zeros."
            return self.error(row, f"matches no scan: there is no sub-{row.subject}. {cure}")
        there = listing(list(dict.fromkeys(map(names.stem, known))), 8)
        return self.error(row, f"matches no scan: nothing is named {named}. There are: {there}.")

    def ruling(self, scan: Record) -> Ruling:
        """Return what holds for a scan, of which only the name and the runs are used."""
        subject = names.entities(scan.prefix)["sub"]
        rows, judgements = [], []
        targets: dict[str, list[str]] = defaultdict(list)
        for row in (*self._by_subject.get(None, ()), *self._by_subject.get(subject, ())):
            runs = _named_runs(row, scan)
            if runs is None:
                continue
            if row.action == "exclude" and len(runs) < len(scan.runs):
                row = row._replace(action="drop-volumes", target=ALL)
            if row.action in ("accept", "exclude"):
                judgements.append(row)
                continue
            rows.append(row)
            if row.action == "drop-volumes":
                self._require_one_run(row, scan, runs)
                for run in runs:
                    targets[run].append(row.target)
        dropped = {run: _union(targets[run]) for run in sorted(targets)}
        judgement = self._narrowest(judgements, scan)
        if scan.runs and all(dropped.get(run) == ALL for run in scan.runs):
            last = [row for row in rows if row.target == ALL][-1]
            judgement, dropped = last._replace(action="exclude", target=""), {}
        return Ruling(tuple(filter(None, [judgement, *rows])), judgement, dropped)

    def runs_named(self, row: Decision, scan: Record) -> list[str]:
        """Return the runs of a scan that a row is about."""
        return _named_runs(row, scan) or []

    def _require_one_run(self, row: Decision, scan: Record, runs: list[str]) -> None:
        if row.scan == scan.prefix and len(runs) > 1 and row.target != ALL:
            raise self.error(
                row,
                f"drops volumes of {scan.prefix}, which is merged from several runs. Volumes are"
                f" counted within a run, so name one of: {listing([names.stem(r) for r in runs])}.",
            )

    def _narrowest(self, judgements: list[Decision], scan: Record) -> Decision | None:
        """A row about one scan overrules one about its session, and so on."""

        def narrowness(row: Decision) -> tuple[bool, bool, bool]:
            return "sub" in row.entities, bool(row.scan), "ses" in row.entities

        if not judgements:
            return None
        chosen = max(judgements, key=narrowness)
        for other in judgements:
            if narrowness(other) == narrowness(chosen) and other.action != chosen.action:
                raise self.error(
                    other,
                    f"says to {other.action} {scan.prefix}, but line {chosen.line} says to"
                    f" {chosen.action} it. Remove one of them.",
                )
        return chosen


def _named_runs(row: Decision, scan: Record) -> list[str] | None:
    """Return the runs that a row names, or None if it is not about this scan."""
    is_whole_name = (row.scan or "").startswith("sub-")
    if row.scan == scan.prefix or (not is_whole_name and row.may_concern(scan.prefix)):
        return scan.runs
    runs = [run for run in scan.runs if row.may_concern(run)]
    if is_whole_name:
        spellings = row.scan, f"{row.scan}_dwi"
        runs = [run for run in runs if names.stem(run) in spellings]
    return runs or None


def _union(targets: list[str]) -> str:
    if ALL in targets:
        return ALL
    return format_volumes(parse_volumes(",".join(targets)) or ())


def _known_names(row: Decision, bids_dir: Path, out_dir: Path | None) -> Iterator[str]:
    """Yield the names of the images, folders and results of a row's subject, or of all."""
    subject = row.entities.get("sub")
    folders = [bids_dir / f"sub-{subject}"] if subject else sorted(bids_dir.glob("sub-*/"))
    for folder in folders:
        if folder.is_dir():
            yield folder.name
            yield from (f"{folder.name}_{session.name}" for session in folder.glob("ses-*/"))
            for pattern in ("dwi/*_dwi.nii*", "ses-*/dwi/*_dwi.nii*"):
                yield from sorted(path.name for path in folder.glob(pattern))
        if out_dir:
            yield from recorded_prefixes(out_dir, folder.name.removeprefix("sub-"))
