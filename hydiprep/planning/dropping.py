"""Taking the volumes that decisions drop out of a session's runs, as if the files lacked them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hydiprep.bids.records import Record
from hydiprep.bids.runs import Run
from hydiprep.bids.scans import Scan
from hydiprep.decisions import Decisions
from hydiprep.decisions.volume_lists import ALL, parse_volumes
from hydiprep.io.images import Image


class Dropping:
    """The runs of a session's scans, before and after the decisions."""

    def __init__(self, scans: Sequence[Scan], decisions: Decisions, root: Path) -> None:
        self._root, self._decisions = root, decisions
        self._originals: list[tuple[Scan, dict[str, str]]] = []
        self._left: dict[Run, Run] = {}
        for scan in scans:
            dropped = self._dropped(scan)
            self._originals.append((scan, dropped))
            for run in scan.runs:
                target = dropped.get(self._source(run), "")
                keep = ~np.isin(run.volumes, list(parse_volumes(target) or ()))
                if target != ALL and keep.any():
                    self._left[run] = run.select(keep) if target else run

    @property
    def is_needed(self) -> bool:
        return any(dropped for _, dropped in self._originals)

    def left_of(self, runs: Sequence[Run]) -> list[Run]:
        """Return what is left of these runs."""
        return [self._left[run] for run in runs if run in self._left]

    def renamed(self, regrouped: Scan) -> Scan:
        """Note what a scan has lost. Unless it has been split, it keeps its earlier name."""
        sources = set(map(self._source, regrouped.runs))
        prefix, lost = regrouped.prefix, {}
        for scan, dropped in self._originals:
            left = set(self.left_of(scan.runs))
            if left == set(regrouped.runs):
                prefix, lost = scan.prefix, dropped
            elif left & set(regrouped.runs):
                lost |= {source: dropped[source] for source in dropped.keys() & sources}
        return replace(regrouped, prefix=prefix, dropped=lost)

    def _source(self, run: Run) -> str:
        return run.path.relative_to(self._root).as_posix()

    def _dropped(self, scan: Scan) -> dict[str, str]:
        record = Record(scan.prefix, sources=list(map(self._source, scan.runs)))
        ruling = self._decisions.ruling(record)
        for row in ruling.rows:
            if row.action != "drop-volumes" or row.target == ALL:
                continue
            last = max(parse_volumes(row.target) or [0])
            for source in self._decisions.runs_named(row, record):
                count = Image(self._root / source).n_volumes
                if last >= count:
                    raise self._decisions.error(
                        row,
                        f"drops volume {last}, but {Path(source).name} has only the volumes 0 to"
                        f" {count - 1}. They are counted from 0 in each run.",
                    )
        is_emptied = all(
            ruling.dropped.get(self._source(run)) == ALL
            or set(run.volumes)
            <= (parse_volumes(ruling.dropped.get(self._source(run), "")) or set())
            for run in scan.runs
        )
        if is_emptied and ruling.dropped:
            row = next(row for row in ruling.rows if row.action == "drop-volumes")
            raise self._decisions.error(row, f"leaves {scan.prefix} no volume. Use exclude.")
        return ruling.dropped
