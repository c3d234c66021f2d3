"""Choosing subjects, sessions and runs."""

import importlib
import json

import pytest

from hydiprep.bids.dataset import Dataset
from hydiprep.errors import InputError
from hydiprep.planning import plan_dataset
from hydiprep.planning.survey import survey
from hydiprep.settings import Settings
from tests.cases.plans import volumes
from tests.support import add_run, new_dataset


@pytest.fixture
def bids(tmp_path):
    return new_dataset(tmp_path / "bids")


def test_sessions_are_apart_and_absences_are_noticed(bids):
    for name in ("sub-01_ses-a", "sub-01_ses-b", "sub-02"):
        add_run(bids, name)
    (bids / "sub-01/ses-c/anat").mkdir(parents=True)
    assert list(volumes(bids)) == ["sub-01_ses-a", "sub-01_ses-b", "sub-02"]
    (notice,) = plan_dataset(bids).notices
    assert notice.code == "no-diffusion-scan" and "sub-01/ses-c" in notice
    assert [
        plan.prefix for plan in survey(Dataset(bids, sessions=["ses-b"]), Settings(), ()).plans
    ] == ["sub-01_ses-b"]


@pytest.mark.parametrize(
    ("asked", "found"),
    [(["1"], ["sub-1"]), (["sub-01"], ["sub-01"]), (["010", "sub-1", "1"], ["sub-010", "sub-1"])],
)
def test_labels_match_exactly(bids, asked, found):
    for label in ("1", "01", "010", "10"):
        add_run(bids, f"sub-{label}")
    assert [plan.prefix for plan in plan_dataset(bids, subjects=asked).plans] == found


def test_only_the_chosen_subject_is_read(bids, monkeypatch):
    pybids = importlib.import_module("bids.layout")

    add_run(bids, "sub-01"), add_run(bids, "sub-02")
    indexed, original = [], pybids.BIDSLayout
    monkeypatch.setattr(
        pybids,
        "BIDSLayout",
        lambda root, **options: indexed.append(root) or original(root, **options),
    )
    plan_dataset(bids, subjects=["02"])
    assert indexed == [bids / "sub-02"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    ("query", "found"),
    [
        ({"acquisition": "a"}, 1),
        ({"Run": [2, 3]}, 2),
        ({"acq": None}, 1),
        ({"acquisition": "*", "suffix": "dwi"}, 2),
    ],
)
def test_filter_files(bids, tmp_path, encoding, query, found):
    for name in ("acq-a_run-01", "acq-b_run-02", "run-03"):
        add_run(bids, f"sub-01_{name}")
    (tmp_path / "filter.json").write_text(json.dumps({"DWI": query}), encoding)
    assert (
        len(
            survey(Dataset(bids, filter_file=tmp_path / "filter.json"), Settings(), ())
            .plans[0]
            .sources
        )
        == found
    )


def test_a_misspelt_filter_is_not_ignored(bids, tmp_path):
    (tmp_path / "filter.json").write_text('{"dwi": {"aquisition": "a"}}')
    with pytest.raises(InputError, match="aquisition"):
        Dataset(bids, filter_file=tmp_path / "filter.json")


def test_a_pybids_database_is_made_and_then_used(bids, tmp_path):
    add_run(bids, "sub-01_ses-a")
    for _ in range(2):
        assert (
            survey(Dataset(bids, database_dir=tmp_path / "index"), Settings(), ()).plans[0].prefix
            == "sub-01_ses-a"
        )
    assert list((tmp_path / "index").iterdir())
