"""The cells of participants.tsv, as people and spreadsheets write them."""

import json

import pytest

from hydiprep.bids.participants import Participants
from hydiprep.bids.records import Record
from hydiprep.cohort.tables.members import Member
from hydiprep.cohort.tables.numbers import standardise_numbers
from hydiprep.cohort.tables.oddities import review_column
from hydiprep.errors import UsageError
from hydiprep.planning import plan_dataset
from tests.support import add_run, codes, new_dataset


def review(cells, levels=()):
    members = [Member(Record("sub-1"), None, {"x": cell}, {}) for cell in cells.split()]
    return review_column(members, "x", levels)


@pytest.mark.parametrize(
    ("cells", "code"),
    [
        ("0 1 0 1 -999", "-999"),
        ("0.0 1.0 -999.0", "-999.0"),
        ("1 2 1 9", "9"),
        ("0 1 8 9", "8"),
        ("1 2 3 4 5 9", "9"),
        ("1 1 999", "999"),
        ("23 45 71 34 -1", "-1"),
        ("0 120 2500 310 -99", "-99"),
        ("patient control -999", "-999"),
        ("3.5 4.1 2.2 888 -777", "-777"),
    ],
)
def test_a_code_for_a_missing_value_is_refused(cells, code):
    with pytest.raises(UsageError, match=f"the x {code} looks like a code"):
        review(cells)


@pytest.mark.parametrize(
    "cells",
    [
        "-1 0 1",
        "5 6 7 8 9",
        "0 3 7 9",
        "20 45 70 88 99",
        "0 6 12 24",
        "0 1 2 -1 -2 -3",
        "95 96 97 98 99",
        "650 777 888 900 1020",
    ],
)
def test_real_numbers_that_resemble_codes_are_taken(cells):
    assert not review(cells)


def test_any_number_that_stands_apart_is_reported_unless_it_is_a_described_level():
    assert codes(review("0 1 0 1 55")) == codes(review("0 1 -999.0")) == ["covariate-extreme"]
    assert not review("0 1 9", levels=["0", "1", "9"])


@pytest.mark.parametrize(
    ("column", "cells", "numbers"),
    [
        ("volume", ["1,400,000", "950,000"], [1.4e6, 9.5e5]),
        ("volume", ["1.400.000", "950.000,5"], [1.4e6, 950000.5]),
        ("volume", ["1 400 000", "900"], [1.4e6, 900]),
        ("score", ["45,125", "38,5"], [45.125, 38.5]),
        ("age", ["45,125", "38"], [45.125, 38]),
    ],
)
def test_a_column_shows_how_its_numbers_are_written(column, cells, numbers):
    rows = [{column: cell} for cell in cells]
    assert not standardise_numbers(rows)
    assert [float(row[column]) for row in rows] == numbers


def test_numbers_that_could_be_read_in_two_ways_are_not_guessed():
    assert "1,400" in standardise_numbers([{"tiv": "1,400"}, {"tiv": "980"}])["tiv"]


def test_signs_totals_and_described_codes(tmp_path):
    lines = ["participant_id,hiv,score,note", "sub-1,+,4,-", "sub-2,-,-9,a", "Total,,13,"]
    (tmp_path / "participants.tsv").write_text("\n".join(lines))
    described = {"score": {"Levels": {"-9": "Not collected"}}}
    (tmp_path / "participants.json").write_text(json.dumps(described))
    found = Participants(tmp_path)
    assert list(found.subjects) == ["1", "2"] and found.other_rows == ["Total"]
    assert found.traits("sub-1") == {"hiv": "+", "score": "4", "note": None}
    assert found.traits("sub-2") == {"hiv": "-", "score": None, "note": "a"}


@pytest.mark.parametrize(
    ("table", "units", "subject"),
    [
        ("age\n3", "month", "infant"),
        ("age\n3", None, "human"),
        ("age\n40", "weeks", "infant"),
        ("age_months\n18", None, "infant"),
        ("Age (days)\n4000", None, "human"),
        ("age\n006M", None, "infant"),
    ],
)
def test_the_unit_of_an_age_is_heeded(tmp_path, table, units, subject):
    add_run(new_dataset(tmp_path), "sub-01")
    column, cell = table.split("\n")
    (tmp_path / "participants.tsv").write_text(f"participant_id\t{column}\nsub-01\t{cell}")
    (tmp_path / "participants.json").write_text(json.dumps({column: {"Units": units}}))
    assert plan_dataset(tmp_path).plans[0].subject == subject


def test_sessions_have_their_own_ages_and_units(tmp_path):
    for session in "12":
        add_run(new_dataset(tmp_path), f"sub-01_ses-{session}")
    (tmp_path / "participants.tsv").write_text("participant_id\tage\tweight\nsub-01\t9\t20")
    (tmp_path / "participants.json").write_text('{"weight": {"Units": "kg"}}')
    sessions = tmp_path / "sub-01/sub-01_sessions.tsv"
    sessions.write_text("session_id\tage\tweight\nses-1\t6\t15\nses-2\t60\t40")
    sessions.with_suffix(".json").write_text('{"age": {"Units": "mo"}, "weight": {"Units": "lb"}}')
    assert [plan.subject for plan in plan_dataset(tmp_path).plans] == ["infant", "human"]
    found = Participants(tmp_path)
    assert found.traits("sub-01_ses-1")["age"] == "0.5" and "lb" in found.conflicts["weight"]
