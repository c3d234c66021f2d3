"""The same head through different scanners, with default flags and no hint in the sidecar."""

import re
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from hydiprep.simulate import Receiver, true_maps
from hydiprep.simulate.datasets import Subject, write_dataset
from tests.cases.scanners import head
from tests.commands import call, command, participant
from tests.figures import figure
from tests.support import (
    alarms,
    derivative,
    dwimap,
    first_warning,
    load,
    record,
    sidecar,
    statistic,
    table,
)

# The receiver, and the noise of one channel over the paper's.
SCANNERS = {
    "rician": (Receiver(), 1),
    "two": (Receiver(channels=2), 1),
    "four": (Receiver(channels=4), 1),
    "sixteen": (Receiver(channels=16), 0.5),
    "filled15": (Receiver(zero_filling=1.5), 1),
    "filled2": (Receiver(zero_filling=2), 1),
    "real": (Receiver(parts="real"), 1),
    "complex": (Receiver(parts="complex"), 1),
    "uneven": (Receiver(noise_variation=2), 1),
    "denoised": (Receiver(), 1),
}
KINDS = {"two": "chi", "four": "chi", "sixteen": "chi", "real": "gaussian", "complex": "gaussian"}


def denoise_and_mask(path, mask):
    image, folder = nib.load(path), path.parent
    nib.save(nib.Nifti1Image(mask.astype("u1"), image.affine), folder / "mask.nii")
    call("dwidenoise", path, folder / "denoised.nii", "-mask", folder / "mask.nii")
    denoised = nib.load(folder / "denoised.nii")
    nib.save(
        nib.Nifti1Image(denoised.get_fdata(dtype="f") * mask[..., None], denoised.affine), path
    )
    for name in ("mask.nii", "denoised.nii"):
        (folder / name).unlink()


@pytest.fixture(scope="module", params=["reference", "sticks"])
def study(request, tmp_path_factory):
    folder, base = tmp_path_factory.mktemp(request.param), head(request.param)
    subjects = [
        Subject(name, replace(base, receiver=receiver, noise=base.noise * level), {"site": name})
        for name, (receiver, level) in SCANNERS.items()
    ]
    write_dataset(folder / "bids", subjects, truth=False)
    truth = true_maps(base)
    denoise_and_mask(derivative(folder / "bids", "sub-denoised", "dwi.nii.gz"), truth["mask"])
    options = ("--models", "qspace", "dsi", "--streamlines", 0, "--species", "phantom")
    participant(folder / "bids", folder / "out", *options)
    return folder / "out", truth, {subject.label: subject.phantom for subject in subjects}


def pure(truth, tissue):
    """Zero filling widens the voxel, so its neighbours in the slice must be of the tissue too."""
    return ndimage.binary_erosion(truth["probseg"][..., tissue] > 0.95, np.ones((3, 3, 1)))


@pytest.mark.parametrize("tissue", [1, 0], ids=["WM", "GM"])
def test_po_is_the_same_from_every_scanner(study, tissue):
    out, truth, _ = study
    where = pure(truth, tissue)
    ratios = [
        np.median(dwimap(out, f"sub-{name}", "qspace", "po")[where] / truth["po"][where])
        for name in SCANNERS
    ]
    assert figure("Po over the truth", ratios) == pytest.approx(np.ones(len(ratios)), abs=0.03)
    assert max(ratios) / min(ratios) < 1.04


def test_the_tissue_tables_are_the_same_from_every_scanner(study):
    po = np.array(
        [
            statistic(study[0], f"sub-{name}", "tissue", "qspace", "po", column="median")[:2]
            for name in SCANNERS
        ]
    )
    assert figure("highest over lowest, GM and WM", po.max(axis=0) / po.min(axis=0)).max() < 1.04


def test_the_published_estimator_does_not_follow_the_floor_either(study):
    out, truth, _ = study
    same_noise = [name for name in SCANNERS if name not in ("sixteen", "uneven")]
    po = [np.median(dwimap(out, f"sub-{n}", "dsi", "po")[pure(truth, 1)]) for n in same_noise]
    assert figure("highest over lowest", max(po) / min(po)) < 1.04


def test_each_noise_is_named_and_measured(study):
    out, truth, phantoms = study
    for name, phantom in phantoms.items():
        quality, receiver = sidecar(out, f"sub-{name}", "desc-qc_metrics"), phantom.receiver
        assert quality["NoiseModel"] == KINDS.get(name, "rician"), name
        assert quality["DenoisedBefore"] == (name == "denoised"), name
        if quality["NoiseModel"] == "chi":
            assert quality["NoiseChannels"] == pytest.approx(receiver.channels, rel=0.03)
        assert (quality["NoiseCorrelation"][0][0] > 0.2) == (
            receiver.zero_filling > 1 or name == "denoised"
        )
        ratio = (load(out, f"sub-{name}", "desc-noise_dwiref") / phantom.sigma)[pure(truth, 1)]
        assert np.percentile(ratio, [5, 95]) == pytest.approx([1, 1], abs=0.06), name
        if name not in ("denoised", "sixteen"):
            assert not alarms(out, f"sub-{name}"), name


def test_the_finding_reaches_the_report_the_methods_and_the_audit(study):
    out = study[0]
    assert re.search(r"non-central chi with (3\.9|4)", record(out, "sub-four")["methods"])
    assert "phase of each complex slice was removed" in record(out, "sub-complex")["methods"]
    denoised = record(out, "sub-denoised")
    assert first_warning(out, "sub-denoised", "already-denoised")
    assert "Noise was removed" not in denoised["methods"]
    participant(out.parent / "bids", out, "--reports-only", "--participant-label", "four")
    page = (out / "sub-four.html").read_text()
    assert "Po may be off by" in page and "could not be drawn" not in page
    assert "noise_model differs" in command("hydiprep", out.parent / "bids", out, "group")
    models = table(out / "group/protocols.tsv").set_index("site").noise_model
    assert (models["four"], models["denoised"]) == ("chi", "rician, denoised before")
    assert table(out / "group/qc.tsv").set_index("site").po_error["rician"] < 0.02
