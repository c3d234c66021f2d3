"""The manual's example of a stage gets all that a built-in stage does, from its declaration."""

import re
import subprocess
import sys

import pytest

from hydiprep import interfaces, settings, stages
from hydiprep.stages.options import all_options
from tests.commands import command, participant
from tests.support import (
    QUICK,
    ROOT,
    add_run,
    derivative,
    load,
    new_dataset,
    printed,
    record,
    table,
)


@pytest.fixture
def with_volumes(tmp_path, monkeypatch):
    sources = re.findall(r"```python\n(.*?)```", (ROOT / "docs/architecture.md").read_text(), re.S)
    for package, source in zip((interfaces, stages), sources, strict=True):
        (folder := tmp_path / package.__name__).mkdir()
        (folder / "volumes.py").write_text(source)
        monkeypatch.setattr(package, "__path__", [*package.__path__, str(folder)])
    monkeypatch.setattr(settings, "BUILT_IN_STAGES", (*settings.BUILT_IN_STAGES, "volumes"))
    stages.all_stages.cache_clear(), all_options.cache_clear()
    yield
    stages.all_stages.cache_clear(), all_options.cache_clear()


def test_a_stage_needs_one_module_one_interface_and_one_line(with_volumes, tmp_path):
    bids, out = new_dataset(tmp_path / "bids"), tmp_path / "out"
    add_run(bids, "sub-01")
    add_run(bids, "sub-02")
    assert "--wm-threshold" in command("hydiprep", "--help")
    plan = participant(bids, out, "--dry-run", "--models", "tensor")
    assert "skip   volumes: it needs the step segmentation" in plan
    participant(bids, out, *QUICK)
    po = derivative(out, "sub-02", "model-qspace_param-po_dwimap.nii.gz")
    written = po.stat().st_mtime_ns
    participant(
        bids, out, *QUICK, "--wm-threshold", 0.9, "--participant-label", "02", pictures=True
    )
    assert po.stat().st_mtime_ns == written
    assert "at a probability of 0.9." in record(out, "sub-02")["methods"]
    assert "The volume in mm³" in (out / "sub-02.html").read_text()
    assert "*_volumes.*" in (out / ".bidsignore").read_text()

    said = command("hydiprep", bids, out, "group")
    assert "wm_threshold differs (0.5" in printed(said, "protocols-differ")
    assert "sub-02" in printed(said, "scans-kept-apart")
    white = load(out, "sub-01", "seg-tissue_label-WM_probseg")
    rows = table(out / "group/seg-tissue_volumes.tsv").set_index("participant_id")
    assert rows.volume.to_dict() == pytest.approx({"sub-01": 7**3 * (white >= 0.5).sum()})
    (own,) = table(derivative(out, "sub-02", "seg-tissue_volumes.tsv")).volume
    assert 0 < own == pytest.approx(7**3 * (white >= 0.9).sum()) and own < rows.volume["sub-01"]


def test_the_declarations_load_without_numpy():
    script = (
        "import sys, hydiprep.cli.parser as p; p.build_parser(); sys.exit('numpy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
