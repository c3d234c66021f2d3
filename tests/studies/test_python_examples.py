"""The Python examples of this manual, and of each released one."""

import re
import sys
from pathlib import Path

import pytest

from tests.cases.released import RELEASED
from tests.commands import call
from tests.support import ROOT


def test_the_python_examples_run(tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.S)
    (tmp_path / "bids_examples").symlink_to(ROOT / "bids_examples")
    for name, own in (("examples.py", blocks[:-1]), ("script.py", blocks[-1:])):
        (tmp_path / name).write_text("\n".join([*own, "print('all ran')"]))
        assert own and "all ran" in call(Path(sys.executable).name, name, cwd=tmp_path)
    assert "1 scans have results" in call(
        "hydiprep", "bids_examples/hydi", "cohort", "group", cwd=tmp_path
    )
    assert "hydiprep" in (tmp_path / "cohort/sub-01.html").read_text()


@pytest.mark.parametrize("script", sorted(RELEASED.glob("examples-*")), ids=lambda path: path.name)
def test_a_released_manuals_examples_still_run(script, tmp_path):
    (tmp_path / "bids_examples").symlink_to(ROOT / "bids_examples")
    (tmp_path / "examples.py").write_text(script.read_text() + "print('all ran')")
    assert "all ran" in call(Path(sys.executable).name, "examples.py", cwd=tmp_path)
