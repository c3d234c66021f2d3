"""The shipped Nipoppy pipeline."""

import pytest

from hydiprep import __version__
from tests.cases.stand_ins import NIPOPPY, install
from tests.commands import call
from tests.support import add_run, new_dataset, table


@pytest.mark.parametrize("session", ["_ses-a", ""])
def test_nipoppy_runs_and_tracks_the_shipped_pipeline(tmp_path, session):
    bids, study = new_dataset(tmp_path / "bids"), tmp_path / "study"
    for name in ("sub-01", "sub-02"):
        add_run(bids, name + session)
    env = install(tmp_path / "bin", "unused", "") | {"HOME": str(tmp_path)}

    def nipoppy(*words, status=0):
        return call("nipoppy", *words, "--study", study, env=env, status=status)

    assert "all valid" in call("nipoppy", "pipeline", "validate", NIPOPPY, env=env)
    nipoppy("init", "--bids-source", bids, "--mode", "copy")
    nipoppy("pipeline", "install", NIPOPPY)
    settings = study / "global_config.json"
    settings.write_text(settings.read_text().replace('"apptainer"', "null"))
    nipoppy("process", "--pipeline", "hydiprep", "--participant-id", "02")
    nipoppy("track-processing", "--pipeline", "hydiprep")
    nipoppy("track-processing", "--pipeline", "hydiprep", "--pipeline-step", "track")
    status = table(study / "derivatives/processing_status.tsv")
    assert list(status.bids_participant_id[status.status == "SUCCESS"]) == ["sub-02"] * 2
    nipoppy("process", "--pipeline", "hydiprep", "--write-subcohort", tmp_path / "left.tsv")
    assert (tmp_path / "left.tsv").read_text().split()[:1] == ["01"]
    assert "02" not in (tmp_path / "left.tsv").read_text()
    nipoppy("process", "--pipeline", "hydiprep", "--pipeline-step", "group")
    assert (study / f"derivatives/hydiprep/{__version__}/output/group.html").exists()
