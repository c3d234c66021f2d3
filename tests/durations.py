"""A pytest plugin that starts the slowest files first, prints them, and slices the studies.

Times are seconds of CPU, those of child processes included, so they depend little on what else the
machine does. ``make durations`` writes them to ``durations.tsv``.
"""

import math
import os
from collections import Counter
from pathlib import Path

import pytest

TABLE = Path(__file__).with_name("durations.tsv")
# The CPU time that CI can give to the studies.
SLICE_SECONDS = 600
# A file that the table lacks may be slow, so it starts early.
UNKNOWN_SECONDS = 60
_FILES_PRINTED = 10


def read_table():
    rows = [line.split("\t") for line in TABLE.read_text().splitlines()[1:]]
    return {name: int(seconds) for name, seconds in rows}


def slices(seconds):
    """Deal files into lists of about equal time, each of about `SLICE_SECONDS` or less."""
    count = math.ceil(sum(seconds.values()) / SLICE_SECONDS)
    dealt = [[] for _ in range(max(count, 1))]
    for name in sorted(seconds, key=lambda name: (-seconds[name], name)):
        lightest = min(dealt, key=lambda names: sum(seconds[own] for own in names))
        lightest.append(name)
    return [names for names in dealt if names]


def slice_of(commit, seconds):
    dealt = slices(seconds)
    return dealt[int(commit, 16) % len(dealt)]


def pytest_addoption(parser):
    parser.addoption("--slice", metavar="HASH", help="run only the files of this commit's slice")
    parser.addoption("--save-durations", action="store_true", help=f"update {TABLE.name}")


def pytest_configure(config):
    config.pluginmanager.register(_Stopwatch())


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    table, seconds = read_table(), {}
    for name in map(_file, items):
        is_doctest = not name.startswith("tests/")
        seconds[name] = 0 if is_doctest else table.get(name, UNKNOWN_SECONDS)
    # The sort is stable, so the tests of a file keep their order.
    items.sort(key=lambda item: (-seconds[_file(item)], _file(item)))
    if commit := config.getoption("slice"):
        chosen = slice_of(commit, seconds)
        config.hook.pytest_deselected(items=[item for item in items if _file(item) not in chosen])
        items[:] = [item for item in items if _file(item) in chosen]


def _file(item_or_report):
    return item_or_report.nodeid.partition("::")[0]


def _cpu_seconds():
    times = os.times()
    return times.user + times.system + times.children_user + times.children_system


class _Stopwatch:
    def __init__(self):
        self._files, self._last = Counter(), 0.0

    def pytest_collection_finish(self):
        self._last = _cpu_seconds()

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(self):
        report = yield
        now = _cpu_seconds()
        # The report carries it from a worker to the process that prints.
        report.cpu_seconds, self._last = now - self._last, now
        return report

    def pytest_runtest_logreport(self, report):
        self._files[_file(report)] += getattr(report, "cpu_seconds", 0)

    def pytest_terminal_summary(self, terminalreporter, config):
        if not self._files:
            return
        terminalreporter.section(f"slowest files, of {self._files.total():.0f} s of CPU")
        for name, seconds in self._files.most_common(_FILES_PRINTED):
            terminalreporter.line(f"{seconds:6.0f} s  {name}")
        if config.getoption("save_durations"):
            self._save(config.rootpath)

    def _save(self, root):
        lines = ["file\tseconds"]
        for name, seconds in sorted((read_table() | self._files).items()):
            if name.startswith("tests/") and (root / name).exists():
                lines.append(f"{name}\t{math.ceil(seconds)}")
        TABLE.write_text("\n".join(lines) + "\n")
