"""A subject's folder while a job has it."""

from pathlib import Path

from hydiprep.bids import names
from hydiprep.bids.derivatives import remove_partial_files
from hydiprep.bids.records import subject_records
from hydiprep.decisions import Decisions
from hydiprep.io.locks import Lock
from hydiprep.report.figures import are_drawn
from hydiprep.report.subject import write_subject_report

_NO_SESSION = "unnamed"  # as Nipoppy calls it


class SubjectFolder:
    def __init__(self, out_dir: Path, subject: str, decisions: Decisions) -> None:
        self._out_dir, self._subject, self._decisions = out_dir, subject, decisions
        self._logs = out_dir / f"sub-{subject}" / "log"
        self._lock = Lock(self._logs / ".lock")
        self.is_open = False

    def open(self) -> str | None:
        """Take the lock; or return why not."""
        holder = None if self.is_open else self._lock.acquire()
        if holder:
            return f"sub-{self._subject} is being processed by {holder}. Wait for that job to end."
        self.is_open = True
        for mark in self._logs.glob("ses-*.finished"):
            mark.unlink()
        return None

    def close(self) -> None:
        """Tidy up, write the subject's page and let go of the lock."""
        if self.is_open:
            self.is_open = False
            try:
                remove_partial_files(self._out_dir, self._subject)
                write_subject_report(self._out_dir, self._subject, self._decisions)
                self._mark_finished_sessions()
            finally:
                self._lock.release()

    def _mark_finished_sessions(self) -> None:
        """Leave an empty file for each session whose scans have all finished, for trackers."""
        is_finished: dict[str, bool] = {}
        for record in subject_records(self._out_dir, self._subject):
            if self._decisions.ruling(record).is_excluded:
                continue
            session = names.entities(record.prefix).get("ses", _NO_SESSION)
            is_whole = not (record.problem or record.refusal) and are_drawn(
                self._out_dir, record.prefix
            )
            is_finished[session] = is_finished.get(session, True) and is_whole
        for session in filter(is_finished.get, is_finished):
            (self._logs / f"ses-{session}.finished").touch()
