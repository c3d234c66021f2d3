"""The default command on a mouse phantom, against its truth."""

import numpy as np
import pytest

from tests.cases.phantom_runs import SUB, simulate_and_run
from tests.support import angle, dice, dwimap, load, record, sidecar, statistic


def test_the_mouse_runs_with_default_flags(tmp_path):
    out, truth = simulate_and_run(
        tmp_path, ("--scheme", "mouse", "--voxel-size", 0.28, 0.28, 0.4, "--shape", 42, 52, 16)
    )
    assert (
        dice(load(out, SUB, "desc-brain_mask") > 0, load(truth, SUB, "desc-brain_mask") > 0) > 0.97
    )
    for pure in np.moveaxis(load(truth, SUB, "seg-truth_probseg")[..., :2] > 0.95, 3, 0):
        for param in ("po", "md"):
            assert np.median(
                (
                    dwimap(out, SUB, "qspace", param)
                    / np.maximum(dwimap(truth, SUB, "truth", param), 1e-9)
                )[pure]
            ) == pytest.approx(1, abs=0.05)
    single = load(truth, SUB, "seg-bundles_probseg").max(axis=3) > 0.95
    for model in ("gqi", "decon", "csd"):
        assert (
            angle(
                dwimap(out, SUB, model, "peaks")[single, :3],
                dwimap(truth, SUB, "truth", "peaks")[single, :3],
            ).mean()
            < 5
        )
    assert (
        dice(load(out, SUB, "seg-tissue_dseg") == 2, load(truth, SUB, "seg-truth_dseg") == 2) > 0.9
    )
    assert statistic(out, SUB, "tissue", "tensor", "md", "inner")["WM"] == pytest.approx(
        0.774e-3 / 4, rel=0.12
    )
    assert sidecar(out, SUB, "model-csd_streamlines")["Count"] == 35_000
    assert "--template" in next(
        step["skipped"] for step in record(out, SUB)["steps"] if step["name"] == "registration"
    )
