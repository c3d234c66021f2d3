"""Po on scans from TRXScan, a simulator in k-space that shares nothing with our phantom."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
import trxscan
from scipy import ndimage

from hydiprep.models import fit_qspace
from hydiprep.simulate.schemes import hydi, shelled
from tests.commands import participant
from tests.figures import figure
from tests.support import add_run, dipy_table, dwimap, load, new_dataset, rms, sidecar

PROTOCOL = trxscan.Protocol.DEFAULT.replace(voxel_mm=3.0, oversample=1, pad=(8, 8, 0))
NOISE = 1.45  # an SNR of about 25 in b0
SCANNERS = {
    "onecoil": {},
    "fourcoils": {"coils": 4},
    "grappa": {"coils": 4, "accel": 2},
    "partial": {"partial_fourier": 0.75},
    "complex": {},
}


@pytest.fixture(scope="module")
def column(tmp_path_factory):
    """Return a pool of fluid in a ring of fibres, in a ring of grey matter, 18 mm thick."""
    affine = np.diag([1.5, 1.5, 1.5, 1])
    radius = 1.5 * np.hypot(*np.mgrid[-44:44, -44:44] + 0.5)[..., None] * np.ones(12)
    tissues = {"csf": radius < 15, "wm": (radius >= 15) & (radius < 39)}
    tissues["gm"] = (radius >= 39) & (radius < 63)
    turn = np.linspace(0, 2 * np.pi, 200)
    circles = [
        np.column_stack([65.25 + r * np.cos(turn), 65.25 + r * np.sin(turn), np.full(200, z)])
        for r in np.arange(15.4, 39, 0.75)
        for z in np.arange(-0.4, 17.2, 0.75)
    ]
    path = tmp_path_factory.mktemp("column") / "fibres.tck"
    nib.streamlines.save(nib.streamlines.Tractogram(circles, affine_to_rasmm=np.eye(4)), path)
    images = {name: nib.Nifti1Image(share.astype("f"), affine) for name, share in tissues.items()}
    return trxscan.Phantom.from_files(**images, streamlines=path, weights=None)


def acquire(column, changes, noise):
    artifacts = trxscan.Artifacts(noise=noise, seed=1)
    return column.simulate(
        dipy_table(hydi()), PROTOCOL.replace(**changes), artifacts, slices=[1, 2, 3, 4]
    )


@pytest.fixture(scope="module")
def out(column, tmp_path_factory):
    folder = tmp_path_factory.mktemp("trxscan")
    bids = new_dataset(folder / "bids")
    for name, changes in SCANNERS.items():
        scan, part = acquire(column, changes, NOISE), "_part-mag" * (name == "complex")
        series, affine = scan.magnitude.get_fdata(), scan.magnitude.affine
        path = add_run(bids, f"sub-{name}{part}", series, hydi(), affine)
        if part:
            nib.save(scan.phase, path.with_name(path.name.replace("-mag", "-phase")))
    participant(bids, folder / "out", "--models", "qspace", "--species", "phantom")
    return folder / "out"


@pytest.mark.parametrize("name", SCANNERS)
def test_po_is_that_of_the_same_scan_without_noise(column, out, name):
    clean = acquire(column, SCANNERS[name], 0).magnitude.get_fdata()
    true, found = fit_qspace(clean, hydi())["po"], dwimap(out, f"sub-{name}", "qspace", "po")
    x, y, _ = np.indices(true.shape)
    centre = ndimage.center_of_mass(clean[..., 0] > 10)
    radius = 3 * np.hypot(x - centre[0], y - centre[1])
    rings = (radius > 21) & (radius < 33), (radius > 45) & (radius < 57)
    ratios = [np.median(found[ring] / true[ring]) for ring in rings]
    assert figure("WM and GM", ratios) == pytest.approx([1, 1], abs=0.03)
    kind = sidecar(out, f"sub-{name}", "desc-qc_metrics")["NoiseModel"]
    assert (kind == "gaussian") == (name == "complex")


@pytest.mark.parametrize("direction", ["AP", "PA"])
def test_the_sign_of_a_gradient_echo_map_is_trxscans(column, tmp_path, direction):
    x, y, _ = np.indices(column.wm.shape)
    field = 60 * np.exp(-((x - 55) ** 2 + (y - 60) ** 2) / 400)
    distorted = replace(
        column, fieldmap=nib.Nifti1Image(field.astype("f"), column.wm.affine), _grids={}
    )
    protocol = PROTOCOL.replace(pe=direction, voxel_mm=2.0, readout_ms=60)
    table, gre = dipy_table(shelled([1000], [12])), trxscan.Gre(b0_field="map")
    warped, straight = (
        distorted.simulate(
            table, protocol, trxscan.Artifacts(noise=0.3, distortion=on), gre=gre, slices="all"
        )
        for on in (True, False)
    )
    bids = new_dataset(tmp_path / "bids")
    (bids / "sub-01/dwi").mkdir(parents=True)
    (bids / "sub-01/fmap").mkdir()
    for path in warped.to_bids(bids / "sub-01/dwi/sub-01"):
        if "_gre_" in path.name:
            path.rename(bids / "sub-01/fmap" / path.name.replace("_gre_", "_"))
    options = ("--models", "tensor", "--species", "phantom", "--streamlines", 0, "--ignore")
    participant(bids, out := tmp_path / "out", *options, "motion", "denoise", "gibbs", "phase")
    before, truth = (scan.magnitude.get_fdata()[..., 0] for scan in (warped, straight))
    after, brain = load(out, "sub-01", "desc-b0_dwiref"), truth > 10
    left = rms((after - truth)[brain]) / rms((before - truth)[brain])
    assert figure("b0 error left", left) < 0.6
