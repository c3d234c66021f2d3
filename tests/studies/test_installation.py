"""Installing outside the checkout."""

import os
import shutil
import sys
from pathlib import Path

import pytest

from tests.commands import call
from tests.support import ROOT, derivative

PYTHON = Path(sys.executable).name
SOURCES = ("hydiprep", "interfaces", "workflows", "pyproject.toml", "README.md", "LICENSE")


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_copy_runs(tmp_path, route):
    source, site = tmp_path / "source", tmp_path / "site"
    source.mkdir()
    call("cp", "-a", *(ROOT / name for name in SOURCES), source)
    if route == "wheel":
        call(PYTHON, "-m", "build", "--outdir", tmp_path, source)  # by way of the sdist
        (requirement,) = tmp_path.glob("*.whl")
    else:
        for words in (
            ("init",),
            ("add", "."),
            ("-c", "user.name=a", "-c", "user.email=a@example.org", "commit", "-m", "a"),
        ):
            call("git", *words, cwd=source)
        requirement = f"git+{source.as_uri()}"
    call(PYTHON, "-m", "pip", "install", "--no-deps", "--target", site, requirement)
    shutil.rmtree(source)
    assert {path.name for path in site.iterdir() if not path.name.endswith("-info")} == {
        "bin",
        "hydiprep",
    }
    elsewhere = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert str(site) in call(
        PYTHON, "-c", "import hydiprep.workflows as w; print(w.__file__)", **elsewhere
    )
    options = ("--preprocessed", "--models", "shells")
    call(
        PYTHON,
        site / "bin/hydiprep",
        ROOT / "bids_examples/hydi",
        tmp_path / "out",
        "participant",
        *options,
        **elsewhere,
    )
    assert derivative(tmp_path / "out", "sub-01", "seg-hydi_scalarstats.tsv").exists()
    assert "could not be drawn" not in (tmp_path / "out/sub-01.html").read_text()
