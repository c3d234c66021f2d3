"""Who belongs to a cohort, and with which traits."""

from hydiprep.bids.dataset import Dataset
from hydiprep.cohort.tables.gathering import gather_cohort
from tests.commands import command


def test_a_score_that_a_session_lacks_is_not_taken_from_the_subject(tmp_path):
    command("hydiprep-phantom", tmp_path, "--subjects", 2, "--sessions", 2, "--shape", 4, 4, 4)
    (tmp_path / "sub-01/sub-01_sessions.tsv").write_text("session_id\tsite\nses-1\tn/a\nses-3\tb\n")
    found = gather_cohort(Dataset(tmp_path), tmp_path / "out", (), (), None)
    assert [row["site"] for row in found.absent] == [None, None, "site1", "site1"]
    (unlisted,) = found.findings
    assert unlisted.code == "session-not-listed" and "sub-01_ses-2" in unlisted
