"""Second-order eddy currents, and the path of a real head in a scanner that is not ours."""

import nibabel as nib
import numpy as np
import pytest
import trxscan
from nibabel.affines import apply_affine
from scipy.spatial.transform import Rotation

from hydiprep import preproc
from hydiprep.acquisition import read_gradients
from hydiprep.io.images import Image
from hydiprep.simulate import Phantom, scan, true_maps
from hydiprep.simulate.schemes import hydi
from hydiprep.simulate.tissues import PAPER_NOISE
from tests.cases.eddy import HALF_SPHERE, bend, quadratic
from tests.commands import participant
from tests.figures import figure
from tests.support import add_run, derivative, dipy_table, new_dataset, sidecar, table


@pytest.mark.parametrize(
    ("gradients", "direction", "voxels"),
    [(hydi(), "j", 1), (HALF_SPHERE, "i-", 1), (HALF_SPHERE, "j", 0)],
    ids=["hydi", "half sphere, left to right", "none"],
)
def test_second_order_fields_are_fitted_where_there_are_any(
    tmp_path, rng, gradients, direction, voxels
):
    phantom = Phantom(gradients, (3, 3, 3), (58, 70, 30), noise=0, motion=2)
    axis, straight = "ij".index(direction[0]), scan(phantom)
    series, forms = bend(straight.series, phantom, axis, voxels, rng)
    noisy = np.abs(series + rng.normal(0, PAPER_NOISE, (*series.shape, 2)) @ [1, 1j])
    bids, out = new_dataset(tmp_path / "bids"), tmp_path / "out"
    add_run(bids, "sub-01", noisy, gradients, phantom.grid.affine, PhaseEncodingDirection=direction)
    options = ("--models", "shells", "--species", "phantom", "--ignore", "denoise", "gibbs")
    participant(bids, out, *options)
    assert sidecar(out, "sub-01", "desc-qc_metrics")["SecondOrderEddy"] == bool(voxels)

    mask = true_maps(phantom)["mask"]
    points, errors = phantom.grid.points()[:, mask].T[::20], []
    centre = np.array(sidecar(out, "sub-01", "desc-confounds_timeseries")["Centre"])
    rows = table(derivative(out, "sub-01", "desc-confounds_timeseries.tsv"))
    for (_, row), matrix, form in zip(rows.iterrows(), straight.matrices, forms, strict=True):
        true = apply_affine(matrix, points)
        true[:, axis] += quadratic(form, true)
        shift, turn = (row.filter(regex=part).to_numpy(float, copy=True) for part in ("^tr", "^ro"))
        found = Rotation.from_rotvec(turn).apply(points - centre) + shift
        found[:, axis] += sum(
            value * np.prod([found[:, "xyz".index(letter)] for letter in name[5:]], axis=0)
            for name, value in row.filter(like="eddy_").items()
        )
        errors.append(np.linalg.norm(found + centre - true, axis=1).mean())
    assert figure("worst volume, mm", max(errors)) < 0.4


def test_real_second_order_fields_turn_over_with_the_phase_encoding(real_data):
    shifts = []
    for direction in ("AP", "PA"):
        dwi, bval, bvec = (
            derivative(real_data / "reversepe", f"sub-01_dir-{direction}", f"dwi.{ending}")
            for ending in ("nii.gz", "bval", "bvec")
        )
        series, grid, gradients = (
            Image(dwi).read(),
            Image(dwi).grid,
            read_gradients(bval, bvec, dwi),
        )
        mask = preproc.brain_mask(series, gradients, grid.zooms)
        phase = np.tile(preproc.phase_vector("j"), (len(gradients), 1))
        motion = preproc.estimate_motion(series, gradients, grid, mask, phase=phase)
        shifts.append(motion.curvature.ravel())
    assert figure("correlation of AP with PA", np.corrcoef(shifts)[0, 1]) < -0.7


@pytest.fixture(scope="module")
def real_head(real_data, tmp_path_factory):
    out, prefix = tmp_path_factory.mktemp("head"), "sub-01_ses-ortho"
    options = ("--session-label", "ortho", "--models", "tensor", "csd", "--streamlines", 60_000)
    participant(real_data / "angulations", out, *options, "--output-spaces")
    tissues = {
        name.lower(): derivative(out, prefix, f"seg-tissue_label-{name}_probseg.nii.gz")
        for name in ("WM", "GM", "CSF")
    }
    fibres = derivative(out, prefix, "model-csd_streamlines.tck")
    return trxscan.Phantom.from_files(**tissues, streamlines=fibres, weights=None)


@pytest.mark.parametrize("excursion", [0, 2])
def test_a_real_head_in_trxscan(real_head, rng, excursion):
    path = np.cumsum(rng.normal(size=(102, 6)), axis=0) + 2 * rng.normal(size=(102, 6))
    path = (path - path[0]) * excursion / np.abs(path - path[0]).max(axis=0)
    poses = trxscan.Motion.from_arrays(path[:, :3], path[:, 3:])
    image = real_head.simulate(
        dipy_table(hydi()),
        trxscan.Protocol.DEFAULT.replace(voxel_mm=3.0, oversample=1),
        trxscan.Artifacts(noise=1.45, seed=2, motion=poses if excursion else None),
        slices="all",
    ).magnitude
    series, grid = (
        np.asfortranarray(image.dataobj, "f"),
        preproc.Grid(image.shape[:3], image.affine),
    )
    mask = preproc.brain_mask(series, hydi(), grid.zooms)
    phase = np.tile(preproc.phase_vector("j"), (102, 1))
    motion = preproc.estimate_motion(series, hydi(), grid, mask, phase=phase)
    middle = nib.affines.apply_affine(grid.affine, (np.array(grid.shape) - 1) / 2)
    true = poses.matrices(102, tuple(middle))
    shifts = true[:, :3, :3] @ motion.centre + true[:, :3, 3] - motion.centre
    errors = (
        motion.parameters[:, :6] - np.c_[shifts, Rotation.from_matrix(true[:, :3, :3]).as_rotvec()]
    )
    errors = np.abs(errors[hydi().bvals == 9375] * np.repeat([1, 180 / np.pi], 3))
    assert motion.curvature is None
    if excursion:
        mm, degrees = np.sqrt(np.mean(errors**2, axis=0)).reshape(2, 3).max(axis=1)
        # Release 1.0 leaves 0.37 mm and 0.39° of this scan's motion.
        assert figure("RMS, mm", mm) < 0.3 and figure("degrees", degrees) < 0.3
    else:
        mm, degrees = errors.max(axis=0).reshape(2, 3).max(axis=1)
        assert figure("largest, mm", mm) < 0.25 and figure("degrees", degrees) < 0.15
