"""Reading a file of decisions, and matching its rows to scans."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hydiprep.bids.records import Record
from hydiprep.decisions import Decisions, read_decisions
from hydiprep.decisions.volume_lists import format_volumes, parse_volumes
from hydiprep.errors import InputError
from hydiprep.findings import Finding

HEADER = "participant_id\tsession_id\tscan\taction\ttarget\treason\n"
RUNS = [f"sub-01/ses-a/dwi/sub-01_ses-a_run-{number}_dwi.nii.gz" for number in (1, 2)]
MERGED = Record("sub-01_ses-a", "done", sources=RUNS)
SIBLING = Record(
    "sub-01_ses-a_acq-x", "done", sources=["sub-01/ses-a/dwi/sub-01_ses-a_acq-x_dwi.nii"]
)


@pytest.fixture
def decide(tmp_path):
    for source in (*RUNS, *SIBLING.sources):
        (tmp_path / source).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / source).touch()

    def read(*rows, header=HEADER):
        path = tmp_path / "decisions.tsv"
        path.write_text(header + "".join(row.replace("|", "\t") + "\n" for row in rows))
        decisions = Decisions.read(path, tmp_path)
        decisions.require_matches([MERGED, SIBLING], tmp_path)
        return decisions.ruling(MERGED), decisions.ruling(SIBLING)

    return read


@given(st.sets(st.integers(0, 300), min_size=1))
def test_a_list_of_volumes_survives_being_written(volumes):
    assert parse_volumes(format_volumes(volumes)) == volumes


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("separator", ["\t", ",", ";"])
def test_a_spreadsheet_may_save_it_in_any_way(tmp_path, encoding, separator):
    rows = [
        ["Participant ID", "Session_ID", "Scan", "Action", "Target", "Reason", "Reviewer", ""],
        [""] * 8,
        ["01", "N/A", "", "Drop volumes", '"3,10–12"', "'=1+1 bougé", "AB", ""],
    ]
    path = tmp_path / "decisions.csv"
    path.write_bytes("\r\n".join(map(separator.join, rows)).encode(encoding))
    assert read_decisions(path) == [("01", None, None, "drop-volumes", "3,10-12", "=1+1 bougé", 3)]


@pytest.mark.parametrize(
    ("row", "said"),
    [
        ("1|||exclude", "there is no sub-1"),
        ("01|b||exclude", "nothing is named sub-01_ses-b"),
        ("01||run-3|exclude", "nothing is named run-3"),
        ("*||acq-y|exclude", "nothing is named acq-y"),
        ("01||sub-01|exclude", "nothing is named sub-01"),
        ("01||sub-02_ses-a|exclude", "another subject"),
        ("01||the second|exclude", "Write a name"),
        ("|||exclude", "write \\* for all"),
        ("01||run-1|drop-volumes|10|11", "put the list in quotes"),
        ("01|||remove", "Write one of"),
        ("01|||exclude|3", "takes none"),
        ("01|||waive|low-sn", "Is it low-snr"),
        *(
            (f"01|||drop-volumes|{target}", "must list")
            for target in ("", "10-Dec", "2026-10-12", "3.1", "9-4")
        ),
        ("01||sub-01_ses-a|drop-volumes|3", "counted within a run"),
        ("01|a||exclude", "but line 2 says|but line 3 says"),
    ],
)
def test_a_row_that_is_wrong_or_matches_nothing_names_its_line(decide, row, said):
    with pytest.raises(InputError, match=f"decisions.tsv: line 3 .*({said})"):
        decide("01|a||accept", row)


def test_a_misspelt_column_does_not_widen_the_decision(decide):
    with pytest.raises(InputError, match="has a column session, but no session_id"):
        decide("01|a|exclude", header="participant_id\tsession\taction\n")


def test_a_scans_name_does_not_catch_its_sibling_and_the_narrowest_row_holds(decide):
    merged, sibling = decide("01||sub-01_ses-a|exclude||moved", "*|||accept")
    assert merged.is_excluded and merged.reason == "moved" and sibling.is_accepted
    merged, sibling = decide("sub-01|||exclude", "*|a||accept", "01||acq-x|accept")
    assert merged.is_excluded and sibling.is_accepted


def test_volumes_and_whole_runs_are_dropped_from_the_runs_that_are_named(decide):
    merged, sibling = decide(
        "01||run-1|drop-volumes|5",
        "*|||drop-volumes|0,4",
        "01||sub-01_ses-a_run-2_dwi.nii.gz|exclude",
    )
    assert merged.dropped == {RUNS[0]: "0,4-5", RUNS[1]: "all"} and not merged.is_excluded
    assert list(sibling.dropped.values()) == ["0,4"]
    assert decide("01||run-1|exclude", "01||run-2|exclude")[0].is_excluded


def test_a_waiver_lifts_only_its_own_code(decide):
    findings = [Finding("a", "uncoded", "fault"), Finding("b", "low-snr", "warning")]
    record = Record("sub-01_ses-a", "done", findings=findings)
    verdicts = [
        decide(*(f"*|||waive|{code}" for code in codes))[0].verdict(record)
        for codes in (["low-snr"], ["uncoded"], ["uncoded", "low-snr"])
    ]
    assert verdicts == ["fail", "check", "pass"] and record.verdict == "fail"
