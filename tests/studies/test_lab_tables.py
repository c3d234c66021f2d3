"""Real gradient tables and layouts, filled with phantom images and run."""

import shutil

import nibabel as nib
import numpy as np
import pytest

from hydiprep.acquisition import Gradients
from hydiprep.planning import plan_dataset
from hydiprep.simulate import Phantom, scan
from tests.commands import participant
from tests.support import beside, derivative, new_dataset, record, sidecar, statistic

# Folder, then for each scan its volumes and the number on each shell.
EXPECTED = {
    "tables/ds003959": {f"sub-01_ses-{n}": (336, [40] * 8) for n in (1, 2)},
    "tables/ds004441": {
        "sub-CTL3692_ses-1_acq-EPI": (110, [16, 30, 60]),
        "sub-CTL3692_ses-2_acq-EPI": (110, [16, 30, 60]),
        "sub-CTL3692_ses-3_acq-EPI": (76, [12, 20, 40]),
    },
    "tables/ds004737": {"sub-001_ses-1": (303, [])},
    "tables/qsiprep": {"sub-ABCD": (103, [6, 15, 15, 60]), "sub-HCP": (288, [90, 90, 90])},
    "layouts/dwi_deriv": {"sub-01": (38, [32])},
    "layouts/eeg_rest_fmri": {"sub-32": (99, [30, 60])},
    "layouts/genetics_ukbb": {"sub-01": (65, [64]), "sub-02": (65, [64])},
}


def fill(bids):
    """Put an image, simulated from the b-values as written, wherever one belongs."""
    for table in bids.glob("[A-Z]*.bv??"):
        target = derivative(bids, f"sub-{table.stem}", f"dwi{table.suffix}")
        target.parent.mkdir(parents=True, exist_ok=True)
        table.rename(target)
    images = {
        beside(path, ".nii.gz")
        for path in bids.glob("sub-*/**/*.bval")
        if not beside(path, ".nii").exists()
    }
    images |= {
        *bids.glob("sub-*/**/*_dwi.nii*"),
        *(beside(path, ".nii.gz") for path in bids.glob("sub-*/**/fmap/*.json")),
    }
    for seed, image in enumerate(sorted(images)):
        table = beside(image, ".bval") if beside(image, ".bval").exists() else bids / "dwi.bval"
        gradients = Gradients([0], [[0, 0, 0]])
        if table.exists():
            gradients = Gradients(
                np.loadtxt(table), np.loadtxt(table.with_suffix(".bvec")).T * [-1, 1, 1]
            )
        slices = 8 if "ds004737" in str(bids) else 2
        phantom = Phantom(gradients, (8, 8, 8), (24, 28, slices), noise=10, seed=seed)
        nib.save(nib.Nifti1Image(scan(phantom).series, phantom.grid.affine), image)


@pytest.mark.parametrize("folder", EXPECTED)
def test_shells_merging_and_a_finished_run(real_data, tmp_path, folder):
    bids, out = tmp_path / folder, tmp_path / "out"
    shutil.copytree(real_data / folder, bids, copy_function=shutil.copyfile)
    for path in (bids, *bids.rglob("*/")):
        path.chmod(0o755)
    if folder.endswith("qsiprep"):
        new_dataset(bids)
    fill(bids)
    scans = {plan.prefix: plan.scan.gradients for plan in plan_dataset(bids).plans}
    assert {
        prefix: (len(g), [len(s.volumes) for s in g.shells]) for prefix, g in scans.items()
    } == EXPECTED[folder]
    said = participant(bids, out, "--streamlines", 0)
    for prefix, gradients in scans.items():
        assert record(out, prefix)["status"] == "done"
        if len(gradients.clusters) > 1:
            assert statistic(out, prefix, "tissue", "qspace", "md", column="median")[
                "WM"
            ] == pytest.approx(0.8e-3, rel=0.1)
    if folder.endswith("4441"):
        written = next(bids.glob("*/ses-1/dwi/*.bval"))
        np.testing.assert_allclose(
            scans["sub-CTL3692_ses-1_acq-EPI"].bvals, np.loadtxt(written), atol=19
        )
        assert said.count("as written") == 3
    if folder.endswith("4737"):
        assert sidecar(out, "sub-001_ses-1", "desc-preproc_dwi")["Corrections"][0] == "fieldmaps"
        assert "needs shells" in said
