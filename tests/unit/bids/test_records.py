"""The record of a scan."""

import json

from hydiprep.bids.records import load_record
from tests.support import ROOT, codes


def test_a_record_of_the_first_release_is_no_pass():
    stored = load_record(ROOT / "tests/released/format-1", "sub-01")
    assert stored.verdict == "check" and "screening-skipped" in codes(stored.undecided)
    assert "verdict" not in json.loads(
        (ROOT / "tests/released/format-1/sub-01/log/sub-01_record.json").read_text()
    )
