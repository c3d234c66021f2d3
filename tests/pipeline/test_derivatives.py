"""The results are a valid BIDS dataset."""

import json

from tests.commands import call, participant
from tests.support import QUICK, add_run, new_dataset


def test_results_of_a_scan_in_acpc_space_are_valid_bids(tmp_path):
    bids = new_dataset(tmp_path / "bids", DatasetType="derivative", GeneratedBy=[{"Name": "a"}])
    add_run(bids, "sub-01_space-ACPC_desc-preproc")
    participant(bids, tmp_path / "out", *QUICK)
    said = json.loads(call("bids-validator-deno", tmp_path / "out", "--format", "json"))
    assert [issue for issue in said["issues"]["issues"] if issue["severity"] == "error"] == []
