"""Reports, and figures that fail."""

import logging

import pytest

from hydiprep.bids.records import load_record
from hydiprep.report import figures
from tests.commands import participant
from tests.support import QUICK, add_run, derivative, new_dataset, record


def test_a_figure_that_fails_is_logged_with_its_traceback(tmp_path, monkeypatch, caplog):
    add_run(new_dataset(tmp_path / "bids"), "sub-01")
    participant(tmp_path / "bids", out := tmp_path / "out", *QUICK)
    monkeypatch.setattr(figures, "declared_sections", lambda: {"Broken": lambda scan: [1 / 0]})
    with caplog.at_level(logging.ERROR, "hydiprep"):
        figures.draw_figures(out, load_record(out, "sub-01"))
    assert "Traceback" in caplog.text and "ZeroDivisionError" in caplog.text


@pytest.fixture
def bids(tmp_path):
    return new_dataset(tmp_path / "bids")


def test_reports_are_rebuilt_and_a_figure_that_fails_costs_nothing_else(bids, tmp_path):
    add_run(bids, "sub-01")
    out = tmp_path / "out"
    participant(bids, out, *QUICK)
    text, bibliography = (
        (out / f"logs/CITATION.{extension}").read_text() for extension in ("md", "bib")
    )
    assert "b = 1000 s/mm²" in text and "@zhang2001" in text and "PCA" not in text
    assert "{zhang2001," in bibliography and "veraart" not in bibliography
    (out / "sub-01.html").unlink()
    derivative(out, "sub-01", "desc-noise_dwiref.nii.gz").write_bytes(b"")
    participant(bids, out, "--reports-only")
    page = (out / "sub-01.html").read_text()
    assert page.count("could not be drawn") == 2 and "Tissue histograms" in page
    assert record(out, "sub-01")["status"] == "done"
