"""A finished scan's sidecars, found through its record."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydiprep.bids.derivatives import ScanFolder
from hydiprep.bids.records import Record
from hydiprep.io.text import read_json


@dataclass(frozen=True)
class FinishedScan:
    out_dir: Path
    record: Record

    def sidecar(self, task: str, ending: str = ".json") -> dict[str, Any]:
        """Return the first JSON file of a task that has this ending, or nothing if it has none."""
        for name in self.record.stages.get(task, {}).get("files", ()):
            if name.endswith(ending):
                return read_json(ScanFolder(self.out_dir, self.record.prefix).folder / name)
        return {}

    @property
    def quality(self) -> dict[str, Any]:
        return self.sidecar("preproc", "qc_metrics.json")
