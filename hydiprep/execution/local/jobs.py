"""What a worker is asked to do, and the work folder in which it does it."""

import hashlib
import shutil
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydiprep.build import code_digest
from hydiprep.planning import Plan

FIGURES = "figures"  # the last step that a worker announces
_FAILURES_KEPT = 5


@dataclass(frozen=True, eq=False)
class Job:
    plan: Plan
    out_dir: Path
    work_dir: Path
    threads: int
    memory: int
    plugin: dict[str, Any] = field(default_factory=dict)
    stop_on_first_crash: bool = False
    write_graph: bool = False
    lanes: int = 1  # steps that may run at once

    @property
    def scratch(self) -> Path:
        """The scan's own work folder. Nipype's cache does not see the code, so the name does."""
        owner = hashlib.sha256(f"{self.out_dir} {code_digest()}".encode()).hexdigest()[:8]
        return self.work_dir / "scans" / f"{self.plan.prefix}_{owner}"

    def clear_scratch(self) -> None:
        shutil.rmtree(self.scratch, ignore_errors=True)

    def claim_scratch(self) -> None:
        (self.scratch / "failed").unlink(missing_ok=True)

    def shelve_scratch(self) -> None:
        """Keep an unfinished scan's work files for its next try, but only of the latest few."""
        with suppress(OSError):
            (self.scratch / "failed").touch()
            marks = sorted(
                self.scratch.parent.glob("*/failed"), key=lambda mark: mark.stat().st_mtime
            )
            for mark in marks[:-_FAILURES_KEPT]:
                shutil.rmtree(mark.parent, ignore_errors=True)
