"""DIPY's objects in and out, and its models through the adapter."""

import warnings
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.io.peaks import load_pam, save_pam
from dipy.io.streamline import load_tractogram, save_tractogram
from dipy.reconst import dki, dti, fwdti, mapmri, shm
from dipy.tracking.local_tracking import LocalTracking
from dipy.tracking.stopping_criterion import BinaryStoppingCriterion
from scipy.spatial.transform import Rotation

from hydiprep import models
from hydiprep.acquisition import Gradients, Timing, read_gradients
from hydiprep.anatomy import track
from hydiprep.errors import UsageError
from hydiprep.models import MODELS, Output, adapt_dipy_model, adapter
from hydiprep.numerics import use_resources
from hydiprep.preproc import Grid
from hydiprep.simulate.schemes import shelled
from tests.support import add_run, angle, beside

GRADIENTS = replace(shelled([700, 1400, 2500], [15, 20, 30], 3), timing=Timing(0.02, 0.04))
TABLE = gradient_table(GRADIENTS.bvals, bvecs=GRADIENTS.bvecs, small_delta=0.02, big_delta=0.04)
TURN = Rotation.from_euler("xyz", (20, -15, 35), degrees=True).as_matrix()
AFFINES = [nib.affines.from_matvec(TURN * [sign * 2, 2, 3], [5, -9, 3]) for sign in (1, -1)]
FIBRE = np.array([2, 1, -2]) / 3


def fibre_signal(axes):
    along = (np.asarray(axes) @ GRADIENTS.bvecs.T) ** 2
    tissue = np.exp(-GRADIENTS.bvals * (0.0003 + 0.0012 * along))
    return 800 * tissue + 200 * np.exp(-GRADIENTS.bvals * 0.003)


@pytest.fixture
def voxels(rng):
    axes = Rotation.random(24, rng=rng).apply([1, 0, 0])
    return np.abs(fibre_signal(axes) + rng.normal(0, 10, (24, len(GRADIENTS)))).astype("f")


@pytest.mark.parametrize("name", MODELS)
def test_every_fit_takes_a_gradient_table(name, voxels):
    options = MODELS[name].pick({"fibre_radius": 5})
    ours, theirs = (MODELS[name].fit(voxels, table, **options) for table in (GRADIENTS, TABLE))
    assert ours.keys() == theirs.keys()
    for key in ours:
        np.testing.assert_allclose(theirs[key], ours[key], rtol=1e-4, atol=1e-6 * ours[key].max())


@pytest.mark.parametrize("affine", AFFINES)
def test_tables_convert_both_ways(tmp_path, affine):
    run = add_run(tmp_path, "sub-01", np.ones((2, 2, 2, len(GRADIENTS))), GRADIENTS, affine)
    files = str(beside(run, ".bval")), str(beside(run, ".bvec"))
    table = gradient_table(files[0], bvecs=files[1], small_delta=0.02, big_delta=0.04)
    found = Gradients.from_dipy(table, "bvec", affine)
    np.testing.assert_allclose(found.bvecs, read_gradients(*files, run).bvecs, atol=1e-6)
    np.testing.assert_allclose(found.to_dipy("bvec", affine).bvecs, table.bvecs, atol=1e-6)
    in_voxels = found.to_dipy("voxel", affine).bvecs
    np.testing.assert_allclose(in_voxels @ (affine[:3, :3] / [2, 2, 3]).T, found.bvecs, atol=1e-6)
    assert found.timing == Timing(0.02, 0.04) and found.to_dipy().big_delta == 0.04


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"btens": "PTE"}, "only linear"),
        ({"small_delta": 20, "big_delta": 40}, "in seconds"),
        ({"small_delta": 0.02, "big_delta": np.linspace(0.04, 0.08, len(GRADIENTS))}, "several"),
    ],
)
def test_a_table_that_would_give_wrong_numbers_is_refused(voxels, options, message):
    with pytest.raises(UsageError, match=message):
        models.fit_qspace(voxels, gradient_table(GRADIENTS.bvals, bvecs=GRADIENTS.bvecs, **options))


@pytest.mark.parametrize("affine", AFFINES)
def test_dipy_tracks_along_our_peaks(tmp_path, affine):
    mask = np.ones((9, 9, 9), bool)
    maps = models.fit_qball(np.tile(fibre_signal(FIBRE), (mask.size, 1)), GRADIENTS)
    peaks = models.to_peaks_and_metrics(maps, affine, mask=mask)
    seeds = nib.affines.apply_affine(affine, [[4, 4, 4]])
    (line,) = LocalTracking(peaks, BinaryStoppingCriterion(mask), seeds, affine, step_size=0.5)
    assert angle(line[-1] - line[0], FIBRE) < 6  # DIPY follows the nearest vertex
    assert (
        angle(peaks.peak_dirs[4, 4, 4, 0], np.linalg.solve(affine[:3, :3] / [2, 2, 3], FIBRE)) < 1
    )
    with warnings.catch_warnings(action="ignore"):
        odf = shm.sh_to_sf(peaks.shm_coeff[4, 4, 4], peaks.sphere, sh_order_max=6)
    assert angle(peaks.sphere.vertices[odf.argmax()], peaks.peak_dirs[4, 4, 4, 0]) < 6
    save_pam(str(tmp_path / "peaks.pam5"), peaks)
    np.testing.assert_array_equal(load_pam(str(tmp_path / "peaks.pam5")).peak_dirs, peaks.peak_dirs)


def test_dipy_saves_our_streamlines(tmp_path):
    mask, grid = np.ones((12, 12, 12), bool), Grid((12, 12, 12), AFFINES[0])
    found = track(np.tile(FIBRE, (*mask.shape, 1)), 1.0 * mask, mask, grid, count=50, threshold=0.5)
    save_tractogram(found.to_dipy(grid), str(tmp_path / "a.trk"))
    lines = load_tractogram(str(tmp_path / "a.trk"), "same").streamlines
    np.testing.assert_allclose(lines.get_data(), found.points, atol=1e-3)


@pytest.mark.parametrize(
    ("build", "keys", "fit"),
    [
        (dti.TensorModel, ("fa", "md"), None),
        (dki.DiffusionKurtosisModel, ("mk", "ak", "md"), None),
        (mapmri.MapmriModel, ("rtop", "rtap", "rtpp", "msd", "qiv"), models.fit_mapmri),
        (fwdti.FreeWaterTensorModel, ("f", "fa", "md", "ad", "rd"), models.fit_fwdti),
    ],
)
def test_the_adapter_gives_dipys_numbers(voxels, monkeypatch, build, keys, fit):
    monkeypatch.setattr(adapter, "_BLOCK_VOXELS", 7)
    fit = fit or adapt_dipy_model("a", "A", build, [Output(key, "1", key) for key in keys]).fit
    with use_resources(threads=2):
        ours = fit(voxels.reshape(4, 6, -1), GRADIENTS)
    theirs = build(TABLE).fit(voxels.astype(float))
    for key in keys:
        value = getattr(theirs, key)
        expected = value() if callable(value) else value
        np.testing.assert_allclose(ours[key].ravel(), expected, rtol=1e-5)


def test_a_voxel_that_dipy_cannot_fit_spoils_no_other(voxels):
    class Fussy(dti.TensorModel):
        def fit(self, data):
            if data.max() > 5000:
                raise np.linalg.LinAlgError("SVD did not converge")
            return super().fit(data)

    voxels[3] *= 10
    voxels[5], voxels[7, 9] = 0, np.nan
    fa = adapt_dipy_model("a", "A", Fussy, [Output("fa", "1", "FA")]).fit(voxels, TABLE)["fa"]
    assert np.flatnonzero(np.isnan(fa)).tolist() == [3, 5, 7] and np.nanmin(fa) > 0.5
