"""The tutorials' commands run, and give what their pages say."""

import os
import re
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.commands import call
from tests.support import ROOT, dwimap, record, statistic, table


def follow(page, folder):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    script = "\n".join(["set -eo pipefail", *blocks])
    return call("bash", "-c", script, cwd=folder, env=os.environ | {"PATH": path})


def test_from_scanner_files_to_a_group_result(tmp_path):
    said, out = follow("tutorial.md", tmp_path), tmp_path / "results"
    assert "skip   fieldmaps" in said and "13 of 13 scans finished" in said
    assert re.search(r'"scan": "(sub-\d+)"', (out / "review.html").read_text())[1] == "sub-13"
    assert "excluded on review: severe motion (n = 1)" in said
    assert pytest.approx(0.11, abs=0.005) == statistic(out, "sub-01", "tissue", "qspace", "po").WM
    assert "region\themisphere\tcontrast\teffect\tci_low\tci_high\tq\n" in said
    rows = table(out / "group/seg-hydi_test-group_stats.tsv")
    rows = rows.query("model == 'qspace' and param == 'po'").set_index(["region", "hemisphere"])
    assert rows.effect["PLIC", "L"] == pytest.approx(-0.024, abs=0.003)
    assert rows.q["PLIC", "L"] < 0.05 and rows.q["CS", "L"] < 0.05
    assert abs(rows.effect["PLIC", "R"]) < 0.003
    largest = table(next(out.glob("group/*test-group_clusters.tsv"))).iloc[0]
    assert np.linalg.norm((largest[["x", "y", "z"]] - (-25, -19, 22)) / (8, 14, 22)) < 1
    assert list(out.glob("group/figures/space-*.png")) and list(out.glob("group/figures/seg-*.svg"))
    assert (out / "logs/CITATION.bib").exists()


def test_how_to_read_a_report(tmp_path):
    follow("reports.md", tmp_path)
    stated = dict(
        re.findall(r"^\| `(\w+)` \| `(\w+)`", (ROOT / "docs/reports.md").read_text(), re.M)
    )
    assert set(stated.values()) == {"pass", "check", "fail"}
    for scan, verdict in (stated | {"mended": "check"}).items():
        assert record(tmp_path / f"{scan}-results", "sub-01")["verdict"] == verdict, scan
    good, flipped = (
        dwimap(tmp_path / f"{scan}-results", "sub-01", "qspace", "po").sum()
        for scan in ("good", "flipped")
    )
    assert flipped == pytest.approx(good, rel=0.01)
