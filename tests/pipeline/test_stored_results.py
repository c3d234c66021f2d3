"""What users stored with a release still opens."""

import shutil

import pandas as pd
import pytest

from tests.cases.released import RELEASED
from tests.commands import command, participant
from tests.support import new_dataset, table


@pytest.mark.parametrize("stored", sorted(RELEASED.glob("format-*")), ids=lambda path: path.name)
def test_stored_results_still_open(stored, tmp_path):
    bids, out = new_dataset(tmp_path / "bids"), shutil.copytree(stored, tmp_path / "out")
    (bids / "sub-01/dwi").mkdir(parents=True)
    command("hydiprep", bids, out, "group")
    own = table(out / "sub-01/dwi/sub-01_seg-tissue_scalarstats.tsv")
    assert table(out / "group/seg-tissue_scalarstats.tsv")[own.columns].equals(own)
    participant(bids, out, "--reports-only")
    assert "Direct q-space measures" in (out / "sub-01.html").read_text()


def test_a_stored_study_keeps_its_verdicts_and_its_harmonisation(tmp_path):
    stored = RELEASED / "format-1-release-1.1"
    bids, out = new_dataset(tmp_path / "bids"), shutil.copytree(stored, tmp_path / "out")
    shutil.copy(stored / "group/participants.tsv", bids)
    for subject in stored.glob("sub-*"):
        (bids / subject.name / "dwi").mkdir(parents=True)
    command("hydiprep", bids, out, "group", "--harmonisation", stored / "group/harmonisation.json")
    for name in ("qc.tsv", "protocols.tsv", "seg-tissue_desc-combatwide_scalarstats.tsv"):
        then, now = table(stored / "group" / name), table(out / "group" / name)
        # Later releases may add columns, but only at the end.
        pd.testing.assert_frame_equal(now.iloc[:, : then.shape[1]], then, rtol=1e-6)
    assert set(table(out / "group/qc.tsv").verdict) == {"check", "fail"}
