"""Tables and sidecars as editors and spreadsheets save them."""

import json

import pytest

from hydiprep.anatomy.labels.naming import Label, read_labels
from hydiprep.bids.participants import Participants
from hydiprep.errors import InputError
from hydiprep.io.tables import as_number, write_table
from hydiprep.io.text import read_json, read_text
from hydiprep.limits import MAX_TEXT_BYTES
from tests.support import table

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "latin-1"]


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("separator", ["\t", ",", ";"])
@pytest.mark.parametrize("missing", ["n/a", "NA", "", "NaN", "#N/A", "null", "-"])
def test_participants_as_spreadsheets_save_them(tmp_path, encoding, separator, missing):
    rows = [
        ["Cohort 2024"],
        [" Participant_ID", "SITE ", "Age"],
        ["sub-01 ", "Zürich", "31"],
        ["", "", ""],
        [],
        ["02", '"St. Mary, N"', missing],
    ]
    (tmp_path / "participants.tsv").write_bytes(
        "\r\n".join(map(separator.join, rows)).encode(encoding)
    )
    participants = Participants(tmp_path)
    assert {label: participants.traits(f"sub-{label}") for label in participants.subjects} == {
        "01": {"site": "Zürich", "age": "31"},
        "02": {"site": "St. Mary, N", "age": None},
    }


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name\tage\nsub-01\t3", "no column named participant_id"),
        ("participant_id\tage\nsub-01\t3\nsub-01\t4", "sub-01 twice"),
        ("participant_id\tage\tAge\nsub-01\t3\t4", "two columns named age"),
        ("participant_id,age\nsub-01,3,5", "line 2 has more cells"),
        ('participant_id\tsite\nsub-01\t"A\nsub-02\tB\n', "line 2 has a quotation mark"),
    ],
)
def test_participants_that_could_be_misread_are_refused(tmp_path, text, cause):
    (tmp_path / "participants.tsv").write_text(text)
    with pytest.raises(InputError, match=f"participants.tsv.*{cause}"):
        Participants(tmp_path)


@pytest.mark.parametrize(
    ("text", "number"),
    [
        ("3.5", 3.5),
        ("3,5", 3.5),
        ("1e3", 1000),
        ("0,125", 0.125),
        ("1,234", None),
        ("inf", None),
        ("F", None),
    ],
)
def test_numbers_in_cells(text, number):
    assert as_number(text) == number


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    "text",
    [
        "index\tname\n0\tnone\n3\tLeft_Aé\n\n7\tRight_Aé\n",
        "Name;ID\r\nLeft_Aé;3.0\r\nRight_Aé;7\r\n;\r\n",
        "3\tLeft_Aé\n7\tRight_Aé",
        "# a colour table\n3  Left_Aé  255 0 0 0\n7  Right_Aé  0 255 0 0\n",
    ],
)
def test_label_tables_in_their_usual_forms(tmp_path, encoding, text):
    (tmp_path / "atlas.tsv").write_bytes(text.encode(encoding))
    assert read_labels(tmp_path / "atlas.tsv") == [
        Label(3, "Left_Aé", "Aé", "L"),
        Label(7, "Right_Aé", "Aé", "R"),
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("index\tname\n1\ta\n1\tb", "twice"),
        ("index\tname\n1.5\ta", "whole number"),
        ("index\tcolour\n1\tred", "name"),
    ],
)
def test_faulty_label_tables(tmp_path, text, cause):
    (tmp_path / "atlas.tsv").write_text(text)
    with pytest.raises(InputError, match=f"atlas.tsv.*{cause}"):
        read_labels(tmp_path / "atlas.tsv")


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_sidecars_as_editors_save_them(tmp_path, encoding):
    text = '\r\n{ "Site ": " Zürich, }",\r\n\r\n "EchoTime": 0.09, "List": [1, 2,],\r\n}\r\n'
    (tmp_path / "dwi.json").write_bytes(text.encode(encoding))
    assert read_json(tmp_path / "dwi.json") == {
        "Site": "Zürich, }",
        "EchoTime": 0.09,
        "List": [1, 2],
    }


@pytest.mark.parametrize("text", ["{'a': 1}", json.dumps([1]), "[" * 100_000])
def test_what_is_not_a_json_object_is_named(tmp_path, text):
    (tmp_path / "dwi.json").write_text(text)
    with pytest.raises(InputError, match=r"dwi\.json: is not valid JSON"):
        read_json(tmp_path / "dwi.json")


def test_one_stray_byte_does_not_garble_the_rest(tmp_path):
    (tmp_path / "a.tsv").write_bytes("São ".encode() + "Zürich".encode("latin-1"))
    assert read_text(tmp_path / "a.tsv") == "São Zürich"


def test_a_huge_text_file_is_refused_unread(tmp_path):
    with (tmp_path / "dwi.bval").open("wb") as file:
        file.truncate(MAX_TEXT_BYTES + 1)
    with pytest.raises(InputError, match="over the limit"):
        read_text(tmp_path / "dwi.bval")


def test_written_text_cannot_become_a_formula_or_a_new_cell(tmp_path):
    cells = ["=cmd()", "@SUM(A1)", "+1+1", "a\tb\nc", 'say "x"', "-0.5"]
    written = table(write_table(tmp_path / "t.tsv", [{"site": cell} for cell in cells]))
    assert written.site.tolist() == ["'=cmd()", "'@SUM(A1)", "'+1+1", "a b c", 'say "x"', "-0.5"]
