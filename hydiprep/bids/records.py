"""The record of each scan: what was planned, how it ended, and which files are current.

Reports, the group level and later runs all read this, and never guess from the files present.
"""

from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Literal

from hydiprep import __version__
from hydiprep.bids.derivatives import ScanFolder
from hydiprep.errors import InputError
from hydiprep.findings import Finding, Severity, as_finding, finding, read_findings, to_json
from hydiprep.io.atomic import write_json
from hydiprep.io.stamps import file_length
from hydiprep.io.text import read_json

FORMAT = 1
_ENDING = "_record.json"


@dataclass
class Record:
    prefix: str
    status: Literal["running", "done", "failed"] = "running"
    error: str | None = None
    sources: list[str] = field(default_factory=list)  # relative to the BIDS dataset
    protocol: dict[str, Any] = field(default_factory=dict)
    steps: list[dict[str, Any]] = field(default_factory=list)  # name, title, skipped, notes, partly
    findings: list[Finding] = field(default_factory=list)  # causes before their consequences
    settings: dict[str, Any] = field(default_factory=dict)
    stages: dict[str, dict[str, Any]] = field(default_factory=dict)  # see `set_stage`
    methods: str = ""
    plan_digest: str = ""
    version: str = __version__
    format: int = FORMAT
    input_digest: str = ""  # the part of plan_digest that is the same on any machine
    inputs: dict[str, Any] = field(default_factory=dict)  # from `RawData.describe`
    refusal: str | None = None  # why a later run could not start, and left these results alone
    dropped: dict[str, str] = field(default_factory=dict)  # the volumes of each run, by decision

    def __post_init__(self) -> None:
        if self.error and self.error not in self.findings:
            self.findings = [as_finding(self.error, "scan-failed"), *self.findings]

    @property
    def runs(self) -> list[str]:
        """Its sources, and any run that a decision has dropped whole."""
        return list(dict.fromkeys([*self.sources, *self.dropped]))

    @property
    def verdict(self) -> Literal["pass", "check", "fail"]:
        if self.problem or self.faults:
            return "fail"
        return "check" if self.reasons else "pass"

    @property
    def reasons(self) -> list[str]:
        """Why the verdict is not ``pass``."""
        return [self.problem] if self.problem else [*self.warnings, *self.undecided]

    @property
    def faults(self) -> list[Finding]:
        """The findings which mean that finished results are wrong."""
        return self._with_severity("fault")

    @property
    def warnings(self) -> list[Finding]:
        """The faults, and then the warnings proper."""
        return self.faults + self._with_severity("warning")

    @property
    def undecided(self) -> list[Finding]:
        """The checks that could not decide, or did not run."""
        return self._with_severity("undecided")

    @property
    def notes(self) -> list[Finding]:
        return self._with_severity("note")

    def _with_severity(self, severity: Severity) -> list[Finding]:
        return [own for own in self.findings if own.severity == severity and own != self.error]

    @property
    def problem(self) -> str | None:
        """Why the scan's results must not be used, if so."""
        return None if self.status == "done" else self.error or "it is still running, or was killed"

    def ran(self, step: str) -> bool:
        return any(entry["name"] == step and not entry["skipped"] for entry in self.steps)

    @property
    def files(self) -> list[str]:
        return [name for stage in self.stages.values() for name in stage["files"]]

    @property
    def models(self) -> list[str]:
        """The models that gave maps, whether or not their packages are installed here."""
        return [
            name
            for name in (step["name"] for step in self.steps)
            if any(
                f"_model-{name}_param-" in file
                for file in self.stages.get(name, {}).get("files", ())
            )
        ]

    def set_stage(self, out_dir: Path, name: str, fingerprint: str, files: list[str]) -> None:
        """Note that a stage has published these files."""
        folder = ScanFolder(out_dir, self.prefix).folder
        lengths = {file: file_length(folder / file) for file in files}
        self.stages[name] = {"fingerprint": fingerprint, "files": files, "lengths": lengths}

    def missing_files(self, out_dir: Path, ending: str = "") -> list[str]:
        """Return the files with this ending that are gone, or are shorter than they were."""
        folder = ScanFolder(out_dir, self.prefix).folder
        missing = []
        for stage in self.stages.values():
            for name in (name for name in stage["files"] if name.endswith(ending)):
                length = file_length(folder / name)
                if length is None or length < stage.get("lengths", {}).get(name, 0):
                    missing.append(name)
        return missing

    def find(self, out_dir: Path, ending: str) -> Path | None:
        """Return the current file whose name is the prefix and this ending, if there is one."""
        path = ScanFolder(out_dir, self.prefix).path(ending)
        return path if path.name in self.files else None

    def supersede(self, out_dir: Path) -> None:
        """Save this record, and set aside the files of the earlier one that it does not keep."""
        folder, earlier = ScanFolder(out_dir, self.prefix), load_record(out_dir, self.prefix)
        if earlier:
            # First say that the old results are no longer whole, in case this is cut short.
            replace(earlier, status="running").save(out_dir)
            folder.set_aside(set(earlier.files) - set(self.files))
            if earlier.status != "done":
                # A run that was killed may have written more than it recorded.
                folder.set_aside(
                    {path.name for path in folder.files()} - set(self.files), ".unrecorded"
                )
        for figure in folder.files(folder.figures):
            figure.unlink()
        self.save(out_dir)

    def save(self, out_dir: Path) -> None:
        content = asdict(self) | {"findings": to_json(self.findings)}
        for name in ("warnings", "faults", "undecided", "verdict"):
            content[name] = getattr(self, name)
        write_json(record_path(out_dir, self.prefix), content)


def record_path(out_dir: Path, prefix: str) -> Path:
    return ScanFolder(out_dir, prefix).logs / (prefix + _ENDING)


def read_record(path: Path) -> Record:
    """Return the record; or, if it cannot be read, that of a failed scan with the reason."""
    try:
        content = read_json(path)
        if content.get("format") != FORMAT or "prefix" not in content:
            raise InputError(
                path, "is in a format that this version does not know. Upgrade hydiprep."
            )
    except InputError as error:
        return Record(path.name.removesuffix(_ENDING), "failed", str(error))
    stored = {item.name: content[item.name] for item in fields(Record) if item.name in content}
    stored["findings"] = _stored_findings(content)
    return Record(**stored)


def _stored_findings(content: dict[str, Any]) -> list[Finding]:
    if "findings" in content:
        return read_findings({"Findings": content["findings"]})
    # Releases 1.0 and 1.1 stored plain messages, and showed a skipped check by its step alone.
    lists = {key.title(): content.get(key, ()) for key in ("faults", "warnings", "undecided")}
    findings = read_findings(lists)
    skipped = {step["name"]: step["skipped"] for step in content.get("steps", ())}
    if content.get("status") == "done":
        skipped.setdefault("screening", f"hydiprep {content.get('version')} had no screening")
    if reason := skipped.get("screening"):
        findings.append(finding("screening-skipped", reason=reason))
    if reason := skipped.get("gradients"):
        findings.append(finding("gradient-check-skipped", reason=reason))
    return findings


def load_record(out_dir: Path, prefix: str) -> Record | None:
    path = record_path(out_dir, prefix)
    return read_record(path) if path.exists() else None


def recorded_prefixes(out_dir: Path, subject: str) -> list[str]:
    """Return the names of a subject's scans, without reading their records."""
    paths = (out_dir / f"sub-{subject}" / "log").glob(f"sub-*{_ENDING}")
    return sorted(path.name.removesuffix(_ENDING) for path in paths)


def subject_records(out_dir: Path, subject: str) -> list[Record]:
    paths = (out_dir / f"sub-{subject}" / "log").glob(f"sub-*{_ENDING}")
    return [read_record(path) for path in sorted(paths)]
