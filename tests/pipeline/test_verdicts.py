"""A scan's verdict, wherever it is shown."""

from dataclasses import replace

import numpy as np

from hydiprep.simulate import scan
from hydiprep.simulate.schemes import shelled
from tests.cases.screening import HEAD
from tests.commands import command, participant
from tests.support import (
    add_run,
    alarms,
    first_warning,
    messages,
    new_dataset,
    table,
)


def test_the_verdicts_reach_the_console_the_page_and_the_group(tmp_path):
    head = replace(
        HEAD, gradients=shelled([1000, 2500], [20, 30], 3), voxel_size=(3, 3, 4), shape=(60, 72, 24)
    )
    series, table_, affine = scan(head).series, head.gradients, head.grid.affine
    bids = new_dataset(tmp_path / "bids")
    lopsided = series.copy()
    lopsided[:30] *= np.exp(-table_.bvals * 0.15e-3)
    add_run(bids, "sub-sound", series, table_, affine)
    add_run(bids, "sub-lopsided", lopsided, table_, affine)
    add_run(
        bids,
        "sub-shuffled",
        series,
        replace(table_, bvecs=np.vstack([table_.bvecs[:3], table_.bvecs[:2:-1]])),
        affine,
    )
    add_run(bids, "sub-slab")
    said = participant(
        bids,
        out := tmp_path / "out",
        "--models",
        "tensor",
        "--ignore",
        "motion",
        "--streamlines",
        0,
        pictures=True,
    )
    assert "Verdict  pass: sub-sound" in said and "Verdict  fail: sub-shuffled" in said
    command("hydiprep", bids, out, "group")
    rows = table(out / "group/qc.tsv").set_index("participant_id")
    assert rows.verdict.to_dict() == {
        "sub-lopsided": "check",
        "sub-shuffled": "fail",
        "sub-slab": "check",
        "sub-sound": "pass",
    }
    lopsided = messages(out, "sub-lopsided", "sides-differ")
    assert "MD" in lopsided and lopsided in rows.reasons["sub-lopsided"]
    shuffled = first_warning(out, "sub-shuffled", "table-contradicted")
    assert "sub-shuffled_dwi.bvec" in shuffled and rows.reasons["sub-shuffled"].startswith(shuffled)
    unchecked = messages(out, "sub-slab", "gradient-check-skipped")
    assert unchecked and unchecked in rows.reasons["sub-slab"]
    assert not alarms(out, "sub-slab")
    page = (out / "sub-sound.html").read_text()
    for part in ("<strong>pass</strong>", "Raw and corrected", "Residuals", "in three planes"):
        assert part in page
    assert "could not be drawn" not in page
