"""The default command on phantoms, against their truth."""

import json

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy.spatial.transform import Rotation

from hydiprep.models import MODELS
from tests.cases.phantom_runs import SUB, simulate_and_run
from tests.commands import call, participant_process
from tests.figures import figure
from tests.support import (
    alarms,
    derivative,
    dice,
    dwimap,
    load,
    rms,
    sidecar,
    statistic,
    table,
)

SLAB = ("--shape", 84, 104, 20)


@pytest.fixture(scope="module")
def moving(tmp_path_factory):
    return simulate_and_run(
        tmp_path_factory.mktemp("moving"),
        (*SLAB, "--motion", 3, "--eddy", 0.015, "--dropouts", 4),
        run=participant_process,
    )


@pytest.fixture(scope="module")
def still(tmp_path_factory):
    return simulate_and_run(
        tmp_path_factory.mktemp("still"), SLAB, "--models", "qspace", "--streamlines", 0
    )


def displacement_errors(out, truth):
    """Rebuild each volume's matrix from the confounds, as the manual says, and compare in mm."""
    mask = nib.load(derivative(truth, SUB, "desc-brain_mask.nii.gz"))
    points = apply_affine(mask.affine, np.argwhere(mask.get_fdata())[::20])
    rows = table(derivative(out, SUB, "desc-confounds_timeseries.tsv"))
    centre = np.array(sidecar(out, SUB, "desc-confounds_timeseries")["Centre"])
    errors = []
    for (_, row), matrix in zip(
        rows.iterrows(), sidecar(truth, SUB, "desc-truth_timeseries")["Matrices"], strict=True
    ):
        shift, turn, eddy = (
            row[[f"{part}_{axis}" for axis in "xyz"]].to_numpy(float, copy=True)
            for part in ("trans", "rot", "eddy")
        )
        moved = Rotation.from_rotvec(turn).apply(points - centre) + shift
        moved[:, 1] += moved @ eddy
        errors.append(np.linalg.norm(moved + centre - apply_affine(matrix, points), axis=1).mean())
    return rows.assign(error=errors)


def test_motion_is_found_in_every_shell(moving):
    rows = displacement_errors(*moving)
    assert figure("worst shell, mm", rows.groupby("bval").error.mean().max()) < 0.5
    assert figure("worst volume, mm", rows.error.max()) < 1.5
    dropped = [
        volume for volume, _ in sidecar(moving[1], SUB, "desc-truth_timeseries")["DroppedSlices"]
    ]
    assert np.flatnonzero(rows.outlier_slices).tolist() == dropped


def test_a_still_head_stays_still(still):
    rows = displacement_errors(*still)
    assert figure("worst shell, mm", rows.groupby("bval").error.mean().max()) < 0.2
    assert not rows.outlier_slices.any()
    assert not alarms(still[0], SUB)


def test_po_survives_the_whole_pipeline(still, moving):
    errors = []
    for out, truth in (still, moving):
        ours, true = dwimap(out, SUB, "qspace", "po"), dwimap(truth, SUB, "truth", "po")
        for pure in np.moveaxis(load(truth, SUB, "seg-truth_probseg")[..., :2] > 0.95, 3, 0):
            assert figure("Po over the truth", np.median(ours[pure] / true[pure])) == pytest.approx(
                1, abs=0.05
            )
        errors.append(rms((ours - true)[(ours != 0) & (true > 0)]))
    assert figure("RMS error, moving over still", errors[1] / errors[0]) <= 1.4


def test_the_published_threshold_holds_after_denoising(moving):
    out, truth = moving
    white = load(truth, SUB, "seg-truth_probseg")[..., 1] > 0.95
    assert figure("Po", np.median(dwimap(out, SUB, "dsi", "po")[white])) == pytest.approx(
        0.113, abs=0.013
    )


def test_segmentation_after_preprocessing(still):
    ours, true = load(still[0], SUB, "seg-tissue_dseg"), load(still[1], SUB, "seg-truth_dseg")
    assert dice(ours == 2, true == 2) >= 0.93
    assert dice(ours == 1, true == 1) >= 0.89
    assert sidecar(still[0], SUB, "seg-tissue_dseg")["Segmenter"] == "hmrf"


def test_streamlines_go_through_the_crossing(moving):
    lines = nib.streamlines.load(
        derivative(moving[0], SUB, "model-csd_streamlines.tck")
    ).streamlines
    assert len(lines) == 35_000

    def through(centre, radius):
        return [line for line in lines if np.linalg.norm(line - centre, axis=1).min() < radius]

    callosal, corticospinal = through([12, -20, 31], 2), through([25, -20, 12], 3)
    assert min(len(callosal), len(corticospinal)) > 30
    assert np.mean([line[:, 0].max() > 33 for line in callosal]) > 0.8
    assert (
        np.mean([line[:, 2].max() > 42 and np.ptp(line[:, 0]) < 10 for line in corticospinal]) > 0.8
    )


def test_every_promised_map_is_there_finite_masked_and_described(moving):
    out = moving[0]
    outside = load(out, SUB, "desc-brain_mask") == 0
    rows = table(derivative(out, SUB, "seg-tissue_scalarstats.tsv"))
    tabled = set(zip(rows.model, rows.param, rows.desc.fillna(""), strict=True))
    for model in (model for model in MODELS.values() if model.by_default):
        # Only fixed tissue has an immobile part.
        for output in (own for own in model.outputs if own.key != "immobile"):
            name = f"model-{model.name}_param-{output.key.replace('_', '_desc-')}_dwimap"
            values, fields = load(out, SUB, name), sidecar(out, SUB, name)
            assert np.isfinite(values).all() and values.any() and not values[outside].any(), name
            assert {"Model", "Units", "Sources"} <= fields.keys()
            assert ("OrientationEncoding" in fields) == (values.ndim == 4)
            assert ((model.name, output.param, output.desc or "") in tabled) == (values.ndim == 3)
    white = load(out, SUB, "seg-tissue_dseg") == 2
    assert statistic(out, SUB, "tissue", "biexp", "dslow")["WM"] == pytest.approx(
        dwimap(out, SUB, "biexp", "dslow")[white].mean(), rel=1e-5
    )
    assert not list((out / ".work/scans").iterdir())


def test_input_and_output_are_valid_bids(moving):
    for dataset in (moving[0], moving[1].parents[1]):
        issues = json.loads(call("bids-validator-deno", dataset, "--format", "json"))["issues"][
            "issues"
        ]
        assert not [issue for issue in issues if issue["severity"] == "error"]
