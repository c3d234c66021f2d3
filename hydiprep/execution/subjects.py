"""A subject's folder while a job has it."""

from pathlib import Path

from hydiprep.bids.derivatives import remove_partial_files
from hydiprep.io.locks import Lock
from hydiprep.report.subject import write_subject_report


class SubjectFolder:
    def __init__(self, out_dir: Path, subject: str) -> None:
        self._out_dir, self._subject = out_dir, subject
        self._lock = Lock(out_dir / f"sub-{subject}" / "log" / ".lock")
        self.is_open = False

    def open(self) -> str | None:
        """Take the lock; or return why not."""
        holder = None if self.is_open else self._lock.acquire()
        self.is_open = not holder
        return (
            holder
            and f"sub-{self._subject} is being processed by {holder}. Wait for that job to end."
        )

    def close(self) -> None:
        """Tidy up, write the subject's page and let go of the lock."""
        if self.is_open:
            self.is_open = False
            try:
                remove_partial_files(self._out_dir, self._subject)
                write_subject_report(self._out_dir, self._subject)
            finally:
                self._lock.release()
