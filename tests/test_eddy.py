"""Second-order eddy currents, and the path of a real head in a scanner that is not ours."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
import trxscan
from nibabel.affines import apply_affine
from scipy import ndimage
from scipy.spatial.transform import Rotation

from hydiprep import preproc
from hydiprep.acquisition import read_gradients
from hydiprep.errors import UsageError
from hydiprep.io.images import Image
from hydiprep.preproc.motion.trajectory import smooth_path
from hydiprep.simulate import Phantom, scan, true_maps
from hydiprep.simulate.schemes import hydi, shelled
from hydiprep.simulate.tissues import PAPER_NOISE
from tests.figures import figure
from tests.support import (
    add_run,
    derivative,
    dipy_table,
    new_dataset,
    participant,
    rms,
    sidecar,
    table,
)

TWO_SHELLS = shelled([1000, 2000], [24, 24], 3)
HALF_SPHERE = replace(TWO_SHELLS, bvecs=TWO_SHELLS.bvecs * np.sign(TWO_SHELLS.bvecs[:, 2:]))


def quadratic(form, offsets):
    return np.einsum("...i,ij,...j->...", offsets, form, offsets)


def bend(series, phantom, axis, voxels, rng):
    """Return a series warped by SciPy along a world axis, and each volume's quadratic form."""
    grid, gradients, mask = phantom.grid, phantom.gradients, true_maps(phantom)["mask"]
    points = np.moveaxis(grid.points(), 0, 3).astype(float)
    strengths = np.sqrt(gradients.bvals / gradients.b_max)[:, None] * gradients.bvecs
    forms = np.tensordot(strengths, rng.normal(size=(3, 3, 3)), 1)
    forms += forms.mT
    forms *= voxels * grid.zooms[axis] / max(abs(quadratic(f, points[mask])).max() for f in forms)
    bent = np.empty_like(series)
    for k, form in enumerate(forms):
        source = points.copy()
        for _ in range(4):
            source[..., axis] = points[..., axis] - quadratic(form, source)
        where = np.moveaxis(apply_affine(np.linalg.inv(grid.affine), source), 3, 0)
        values = ndimage.map_coordinates(series[..., k], where, mode="nearest")
        bent[..., k] = values / (1 + 2 * source @ form[axis])
    return bent, forms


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


def test_resampling_undoes_a_second_order_field(rng):
    phantom = Phantom(shelled([1000], [6], 1), (3, 3, 3), (58, 70, 20), noise=0)
    straight = ndimage.gaussian_filter(scan(phantom).series, (1, 1, 1, 0))
    series, forms = bend(straight, phantom, 0, 1.5, rng)
    curvature = forms[:, [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]] * [1, 1, 1, 2, 2, 2]
    motion = preproc.Motion(np.zeros((7, 9)), np.zeros(3), np.zeros(7, bool), curvature=curvature)
    geometry = motion.geometry(phantom.grid, np.tile(preproc.phase_vector("i-"), (7, 1)))
    mask = true_maps(phantom)["mask"]
    left = (preproc.resample(series, geometry) - straight)[mask]
    assert rms(left) < 0.03 * rms((series - straight)[mask])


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


@pytest.mark.parametrize("kind", ["jerk", "step", "restless", "eddy"])
def test_smoothing_keeps_real_movements(rng, kind):
    directions, times = HALF_SPHERE.bvecs[HALF_SPHERE.bvals == 2000], np.arange(24)
    true = np.zeros((24, 6))
    true[:, 1] = {
        "jerk": 1.0 * (times == 9),
        "step": 1.0 * (times > 9),
        "restless": rng.normal(size=24),
        "eddy": directions @ [0.5, -0.3, 1.0],
    }[kind]
    measured = true + rng.normal(0, 0.07, true.shape)
    error = smooth_path(measured, np.full(6, 0.07), times, directions) - true
    assert np.abs(error).max() < 0.25 and rms(error) < 0.7 * rms(measured - true)


@pytest.mark.parametrize("shape", [(7, 9, 10), (8, 9, 10, 1), (8, 9)])
def test_resampling_refuses_a_region_of_another_shape(shape):
    still = preproc.Geometry(preproc.Grid((8, 9, 10), np.eye(4)), np.eye(4)[None], np.zeros((1, 3)))
    with pytest.raises(UsageError, match=r"but the volumes are \(8, 9, 10\)"):
        preproc.resample(np.ones((8, 9, 10, 1)), still, np.ones(shape, bool))


def test_resampling_refuses_a_gap_that_would_spread():
    still = preproc.Geometry(preproc.Grid((8, 9, 10), np.eye(4)), np.eye(4)[None], np.zeros((1, 3)))
    series = np.ones((8, 9, 10, 1))
    series[3, 3, 3] = np.nan
    with pytest.raises(UsageError, match=r"volume 0 .* holds NaN"):
        preproc.resample(series, still)
