"""The catalogue of findings agrees with the code that raises them, and findings survive storage."""

import ast
import json
import pickle
import re
from string import Formatter

import pytest

from hydiprep.bids.records import Record, load_record, record_path
from hydiprep.findings import SEVERITIES, catalogue, finding, read_findings, sidecar_fields
from tests.support import ROOT

SOURCES = [
    path for top in ("hydiprep", "interfaces", "workflows") for path in (ROOT / top).rglob("*.py")
]


def calls_of(name):
    for path in SOURCES:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and getattr(node.func, "id", None) == name:
                yield path.name, node


def test_each_finding_is_given_just_the_fields_of_its_message():
    used = {"uncoded"} | {call.args[1].value for _, call in calls_of("as_finding") if call.args[1:]}
    for file, call in calls_of("finding"):
        if file == "finding.py":
            continue
        code = call.args[0].value
        wanted = {field for _, field, *_ in Formatter().parse(catalogue()[code].message) if field}
        assert {keyword.arg for keyword in call.keywords} == wanted, (file, code)
        used.add(code)
    assert used == set(catalogue())


def test_each_entry_has_a_plain_code_a_cause_and_a_cure():
    for entry in catalogue().values():
        assert re.fullmatch("[a-z0-9]+(-[a-z0-9]+)*", entry.code)
        assert entry.severity in SEVERITIES
        assert entry.cause.endswith(".") and entry.cure.endswith("."), entry.code


def described(findings):
    return [(found.code, found.severity, str(found)) for found in findings]


FOUND = [
    finding("diffusivity-impossible", md=700, bval_file="a.bval"),
    finding("low-snr", snr=4),
    finding("ranges-not-checked"),
    finding("region-empty", regions="CCg"),
]


def test_findings_keep_their_codes_in_a_pickle_a_sidecar_and_a_record(tmp_path):
    sidecar = json.loads(json.dumps(sidecar_fields(FOUND[::-1])))
    Record("sub-01", "done", findings=FOUND).save(tmp_path)
    for back in (
        pickle.loads(pickle.dumps(FOUND)),
        read_findings(sidecar),
        load_record(tmp_path, "sub-01").findings,
    ):
        assert described(back) == described(FOUND)
    stored = json.loads(record_path(tmp_path, "sub-01").read_text())
    assert sidecar["Warnings"] == stored["warnings"] == FOUND[:2]
    assert sidecar["Faults"] == stored["faults"] == FOUND[:1]
    assert sidecar["Undecided"] == stored["undecided"] == FOUND[2:3]


@pytest.mark.parametrize(("first", "verdict"), list(enumerate(["fail", "check", "check", "pass"])))
def test_the_most_serious_finding_decides_the_verdict_and_a_note_does_not(first, verdict):
    assert Record("sub-01", "done", findings=FOUND[first:]).verdict == verdict


def test_a_failure_is_listed_once_under_its_own_code(tmp_path):
    for error, code in (("it broke.", "scan-failed"), (finding("worker-killed"), "worker-killed")):
        Record("sub-01", "failed", error).save(tmp_path)
        record = load_record(tmp_path, "sub-01")
        assert [found.code for found in record.findings] == [code]
        assert (record.verdict, record.reasons, record.warnings) == ("fail", [error], [])


def test_a_record_without_codes_keeps_its_messages_and_their_severities(tmp_path):
    path = record_path(tmp_path, "sub-01")
    path.parent.mkdir(parents=True)
    steps = [{"name": "screening", "skipped": None}, {"name": "gradients", "skipped": "too thin"}]
    lists = {"warnings": ["wrong.", "odd."], "faults": ["wrong."], "undecided": ["unclear."]}
    path.write_text(
        json.dumps({"format": 1, "prefix": "sub-01", "status": "done", "steps": steps} | lists)
    )
    assert [own[:2] for own in described(load_record(tmp_path, "sub-01").findings)] == [
        ("uncoded", "fault"),
        ("uncoded", "warning"),
        ("uncoded", "undecided"),
        ("gradient-check-skipped", "undecided"),
    ]
