"""Progress bars on a terminal, plain lines elsewhere, and the closing summary."""

import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TaskID,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

from hydiprep.bids.dataset import listing
from hydiprep.bids.records import Record
from hydiprep.planning import Plan

_UNPLANNED_STEPS = 4  # merging, the mask, figures and the like
_KINDS = ("Ran", "Partly", "Skipped", "Warning", "Unsure", "Note")
_KIND_OF_SEVERITY = {
    "fault": "Warning",
    "warning": "Warning",
    "undecided": "Unsure",
    "note": "Note",
}


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Let the command end with the status of a closed pipe. Rich would exit with 1."""
        self.quiet = True
        raise BrokenPipeError


def _console() -> Console:
    return _Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


class Meter:
    """Shows how far each piece of work has come: as a bar, or as a line for each tenth."""

    def __init__(self) -> None:
        self._console, self._said = _console(), ("", 0)
        columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn()
        self._bar = Progress(
            *columns,
            TimeRemainingColumn(),
            console=self._console,
            transient=True,
            disable=not self._console.is_terminal,
        )
        self._task = self._bar.add_task("")

    def __enter__(self) -> "Meter":
        self._bar.start()
        return self

    def __exit__(self, *_: Any) -> None:
        if self._console.is_terminal:
            self._bar.stop()

    def show(self, doing: str, done: int, total: int) -> None:
        if doing != self._said[0]:
            self._bar.reset(self._task, description=doing, total=total)
        self._bar.update(self._task, completed=done)
        if (doing, 10 * done // total) != self._said and not self._console.is_terminal:
            self._console.print(f"{doing}: {done} of {total}")
        self._said = doing, 10 * done // total


class Display:
    def __init__(self, n_scans: int, verbosity: int) -> None:
        self._verbosity, self._n_scans = verbosity, n_scans
        self._console = _console()
        columns = (
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TextColumn("{task.fields[step]}", markup=False),
            TimeElapsedColumn(),
        )
        self._bars = Progress(
            *columns, console=self._console, transient=True, disable=not self._console.is_terminal
        )
        self._overall = self._bars.add_task(
            "all scans", total=n_scans, step="", visible=n_scans > 1
        )
        self._running: dict[str, tuple[TaskID, float]] = {}

    def __enter__(self) -> None:
        self._bars.start()

    def __exit__(self, *_: Any) -> None:
        if self._console.is_terminal:
            self._bars.stop()

    def say(self, line: str) -> None:
        self._console.print(line)

    def start(self, plan: Plan) -> None:
        total = _UNPLANNED_STEPS + sum(not step.skipped for step in plan.steps)
        self._running[plan.prefix] = (
            self._bars.add_task(plan.prefix, total=total, step=""),
            time.monotonic(),
        )
        self.say(
            plan.describe()
            if self._verbosity
            else f"{plan.prefix}: {plan.scan.gradients.describe()}"
        )

    def step(self, prefix: str, name: str) -> None:
        self._bars.update(self._running[prefix][0], advance=1, step=name)
        if self._verbosity or not self._console.is_terminal:
            self.say(f"{prefix}: {name}")

    def finish(self, record: Record, remark: str) -> None:
        if record.prefix in self._running:
            task, started = self._running.pop(record.prefix)
            self._bars.remove_task(task)
            remark += f" in {time.monotonic() - started:.0f} s"
        self._bars.advance(self._overall)
        self.say(f"{record.prefix}: {remark}")

    def summarise(self, records: list[Record], out_dir: Path) -> None:
        """Print each remark once, with the scans that it is about, and then the verdicts."""
        done = [record for record in records if not record.problem]
        scans_of: dict[tuple[str, str], list[str]] = defaultdict(list)
        for record in done:
            for remark in _remarks(record):
                scans_of[remark].append(record.prefix)
        noun = "scans" if self._n_scans > 1 else "scan"
        print(f"\n{len(done)} of {self._n_scans} {noun} finished.")
        for kind, text in sorted(scans_of, key=lambda remark: _KINDS.index(remark[0])):
            prefixes = scans_of[kind, text]
            which = f"  [{listing(prefixes, 3)}]" if len(prefixes) < len(records) else ""
            print(f"{kind:8} {text}{which}")
        for verdict in ("pass", "check", "fail"):
            if prefixes := [record.prefix for record in records if record.verdict == verdict]:
                print(f"Verdict  {verdict}: {listing(prefixes, 10)}")
        print(f"Results  {out_dir}\nReports  {out_dir / 'sub-*.html'}", flush=True)
        for record in records:
            if record.problem:
                self.say(f"Failed   {record.prefix}: {record.problem}")


def _remarks(record: Record) -> Iterator[tuple[str, str]]:
    """Yield the kind and the text of each line that the summary has about a scan."""
    yield "Ran", ", ".join(step["name"] for step in record.steps if not step["skipped"])
    skipped_for: dict[str, list[str]] = defaultdict(list)
    for step in record.steps:
        if step["skipped"]:
            skipped_for[step["skipped"]].append(step["name"])
        elif step.get("partly"):
            yield "Partly", f"{step['name']}: {step['partly']}"
    for reason, steps in skipped_for.items():
        yield "Skipped", f"{', '.join(steps)}: {reason}"
    for found in record.findings:
        yield _KIND_OF_SEVERITY[found.severity], f"{found} ({found.code})"
