"""Segmenters and supplied regions, through the command."""

import os
import sys

import nibabel as nib
import numpy as np
import pytest

from tests.cases.fast import FAST
from tests.commands import participant
from tests.support import QUICK, add_run, beside, messages, new_dataset, sidecar, slab, statistic


@pytest.fixture
def bids(tmp_path):
    return new_dataset(tmp_path / "bids")


def test_fast_is_used_when_it_is_on_the_path(bids, tmp_path, monkeypatch):
    add_run(bids, "sub-01")
    fast, out = tmp_path / "fsl/bin/fast", tmp_path / "with spaces"
    fast.parent.mkdir(parents=True)
    fast.write_text(FAST.format(python=sys.executable))
    fast.chmod(0o755)
    monkeypatch.setenv("PATH", f"{fast.parent}:{os.environ['PATH']}")
    participant(bids, out, *QUICK)
    po, counts = (
        statistic(out, "sub-01", "tissue", "qspace", "po", column=c) for c in ("median", "n_voxels")
    )
    assert po["WM"] > po["GM"] > po["CSF"] and counts["GM"] / counts.sum() == pytest.approx(
        0.5, abs=0.01
    )
    assert sidecar(out, "sub-01", "seg-tissue_dseg")["Segmenter"] == "fast"
    assert "FSL FAST" in (out / "logs/CITATION.md").read_text()
    fast.write_text("#!/bin/sh\nexit 1")
    assert "fast failed" in participant(bids, tmp_path / "broken", *QUICK, status=1)


def test_a_region_between_the_voxels_is_reported(tmp_path):
    add_run(new_dataset(tmp_path / "bids"), "sub-01")
    affine, labels = slab()[2] @ np.diag([1 / 7] * 3 + [1]), np.zeros((210, 238, 28), np.uint8)
    labels[90:120, 90:120], labels[66:68, 115:117, 10:12], labels[:4, :4] = 1, 2, 3
    (folder := tmp_path / "labels/sub-01/dwi").mkdir(parents=True)
    nib.save(nib.Nifti1Image(labels, affine), path := folder / "sub-01_seg-own_dseg.nii.gz")
    beside(path, ".txt").write_text("1 large\n2 tiny\n3 outside")
    participant(
        tmp_path / "bids", out := tmp_path / "out", *QUICK, "--derivatives", tmp_path / "labels"
    )
    empty = messages(out, "sub-01", "label-empty")
    assert "tiny" in empty and "large" not in empty and "outside" not in empty
