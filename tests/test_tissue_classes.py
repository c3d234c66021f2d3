"""Tissue classes at any b: on changed phantoms, on real scans, and through the workflow."""

import json
import os
import sys
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from hydiprep.acquisition import Gradients, read_gradients
from hydiprep.anatomy import place_regions, register_to_icbm
from hydiprep.anatomy.segmentation.hmrf import (
    LEAST_PO_CONTRAST,
    po_contrast,
    segment_tissues,
    suppress_edge_voxels,
)
from hydiprep.anatomy.segmentation.tissue_classes import classify_tissues
from hydiprep.io.images import Image
from hydiprep.models import fit_qspace
from hydiprep.models.microstructure.tensor import quick_tensor
from hydiprep.preproc import brain_mask
from hydiprep.preproc.noise.estimation import estimate_noise
from hydiprep.simulate import Phantom, scan, true_maps
from hydiprep.simulate.schemes import cartesian, hydi, shelled
from hydiprep.simulate.tissues import CSF, GM, PAPER_NOISE, WM, Tissue, add_noise
from hydiprep.workflows import init_segmentation_wf
from tests.figures import figure
from tests.support import add_run, beside, dice
from tests.test_options import FAST

TWO_SHELLS = shelled([1000, 2000], [30, 30], 4)
# White matter whose mean signal is that of its grey matter, so that Po cannot tell them apart.
STICKS = {
    "white": Tissue(742, ((0.55, 1.76e-3, 0.22e-3), (0.45, 1.6e-3, 0.87e-3))),
    "grey": Tissue(962, ((0.8, 1e-3, 1e-3), (0.2, 0.3e-3, 0.3e-3))),
}
# White matter that is faster and brighter than grey, with little anisotropy.
INFANT = {
    "white": Tissue(1300, ((0.9, 1.9e-3, 1.35e-3), (0.1, 1.2e-3, 0.2e-3))),
    "grey": Tissue(1100, ((0.85, 1.3e-3, 1.3e-3), (0.15, 0.5e-3, 0.5e-3))),
}


@dataclass(frozen=True, eq=False)
class Head(Phantom):
    """A slab of the phantom with tissues of choice, under a coil whose gain rises outwards."""

    shape: tuple = (88, 108, 4)
    csf: Tissue = CSF
    level: float = PAPER_NOISE
    coil: float = 1.0
    noise: float = 0.0

    @property
    def tissues(self):
        own = [tissue.slowed(self.slowdown) for tissue in (self.grey, self.white, self.csf)]
        return [*own, super().tissues[3]]

    def acquire(self, where=None, signal=None):
        series = scan(self).series
        if where is not None:
            series[where] = signal
        x, y, _ = self.grid.points() / self.scale
        gain = self.coil ** (np.minimum(np.hypot(x / 70, (y + 18) / 90), 1) ** 2 - 0.6)
        return add_noise(series * gain[..., None], self.level, np.random.default_rng(self.seed))


def labels_of(probabilities):
    return (probabilities.argmax(axis=3) + 1) * probabilities.any(axis=3)


def classify(head, series=None, mask=None):
    series = head.acquire() if series is None else series
    mask = brain_mask(series, head.gradients, head.grid.zooms) if mask is None else mask
    found = classify_tissues(series[mask], head.gradients, mask, head.grid.zooms, noise=head.level)
    np.testing.assert_allclose(found.probabilities.sum(axis=3), mask, atol=1e-5)
    return labels_of(found.probabilities), " ".join(found.warnings)


def dices(labels, truth):
    return figure("WM and GM Dice", np.array([dice(labels == k, truth == k) for k in (2, 1)]))


def jittered():
    shell = shelled([1000], [30], 2)
    return Gradients(shell.bvals * np.random.default_rng(1).uniform(0.9, 1.1, 32), shell.bvecs)


HEADS = {
    "two shells": Head(TWO_SHELLS),
    "threefold gain": Head(TWO_SHELLS, coil=3),
    "SNR 10": Head(TWO_SHELLS, level=75),
    "sticks": Head(TWO_SHELLS, **STICKS),
    "infant": Head(TWO_SHELLS, **INFANT),
    "one slice": Head(TWO_SHELLS, shape=(88, 108, 1)),
    "12 directions": Head(shelled([1000], [12])),
    "6 directions": Head(shelled([1000], [6])),
    "jittered b": Head(jittered()),
    "Cartesian": Head(cartesian(3.61, 2000, half=True)),
    "fixed mouse": Head(shelled([4000], [30], 3), (0.14, 0.14, 0.21), scale=0.07, slowdown=4),
}


@pytest.mark.parametrize("head", HEADS.values(), ids=HEADS)
def test_classes_of_changed_phantoms(head):
    labels, warning = classify(head)
    assert dices(labels, true_maps(head)["dseg"]).min() >= 0.9
    assert not warning


@pytest.mark.parametrize(
    "signal",
    [
        WM.signal(TWO_SHELLS, np.eye(3)).mean(axis=0),
        WM.slowed(2.2).signal(TWO_SHELLS, np.eye(3)[:1]),
    ],
    ids=["three-way crossing", "stroke"],
)
def test_unusual_white_matter_stays_white_and_leaves_the_rest_alone(signal):
    head = Head(TWO_SHELLS)
    truth, (x, y, _) = true_maps(head), head.grid.points()
    zone = (np.hypot(x - 26, y + 15) < 20) & (truth["probseg"][..., 1] > 0.9)
    labels, healthy = classify(head, head.acquire(zone, signal))[0], classify(head)[0]
    assert zone.sum() > 300 and figure("share kept", np.mean(labels[zone] == 2)) > 0.95
    assert np.mean((labels != healthy)[truth["mask"] & ~zone]) < 0.01


def test_a_mask_that_is_mostly_air_does_not_move_the_classes():
    head = Head(TWO_SHELLS, shape=(128, 128, 2))
    truth = true_maps(head)
    labels, _ = classify(head, mask=np.ones(head.shape, bool))
    assert dices(labels * truth["mask"], truth["dseg"]).min() >= 0.9


@pytest.mark.parametrize(
    ("head", "label", "reason"),
    [
        (Head(TWO_SHELLS, grey=CSF, white=CSF), 3, "free water"),
        (Head(TWO_SHELLS, white=GM, csf=GM), 1, "no tissue is anisotropic"),
        (Head(shelled([1000], [6]), level=75), None, "noise hides"),
    ],
    ids=["water", "gel", "noise"],
)
def test_tissues_that_are_not_there_are_not_invented(head, label, reason):
    labels, warning = classify(head, mask=true_maps(head)["mask"])
    assert reason in warning
    assert label is None or np.mean(labels[labels > 0] == label) > 0.99


def test_a_crop_without_fluid_is_classified_and_says_so():
    head = Head(TWO_SHELLS)
    truth = true_maps(head)
    mask = truth["mask"] & (truth["probseg"][..., 2] < 0.02)
    labels, warning = classify(head, mask=mask)
    assert dices(labels, truth["dseg"] * mask).min() >= 0.9 and "is CSF" in warning


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("noise", [None, 0.0, 20.0])
@pytest.mark.parametrize("size", [1, 2, 6])
@pytest.mark.parametrize("kind", ["zero", "nan", "flat", "even", "random", "negative"])
def test_senseless_input_gives_a_warning(kind, size, noise, rng):
    gradients, mask = shelled([1000], [6]), np.ones((size, size, size), bool)
    values = {
        "zero": 0,
        "nan": np.nan,
        "flat": 100,
        "even": 100 * np.exp(-0.001 * gradients.bvals),
        "random": rng.rayleigh(20, (mask.sum(), 7)),
        "negative": rng.normal(0, 20, (mask.sum(), 7)),
    }[kind]
    signal = np.broadcast_to(values, (mask.sum(), 7)).astype(np.float32)
    found = classify_tissues(signal, gradients, mask, np.ones(3), noise=noise)
    assert found.warnings
    np.testing.assert_allclose(found.probabilities.sum(axis=3), 1, atol=1e-5)


@pytest.mark.parametrize(
    ("head", "po_bmax", "enough"),
    [
        (Head(hydi()), None, True),
        (Head(hydi(), level=75, coil=3), None, True),
        (Head(hydi()), 6000, True),
        (Head(hydi()), 2000, False),
        (Head(hydi(), slowdown=4), None, False),
        (Head(hydi(), **INFANT), None, False),
        (Head(TWO_SHELLS), None, False),
    ],
    ids=["HYDI", "noisy HYDI", "cut at 6000", "cut at 2000", "fixed", "infant", "two shells"],
)
def test_the_contrast_of_po_is_far_from_the_limit(head, po_bmax, enough):
    series, mask, po = head.acquire(), true_maps(head)["mask"], np.zeros(head.shape)
    po[mask] = fit_qspace(series[mask], head.gradients, noise=head.level, po_bmax=po_bmax)["po"]
    found = classify_tissues(series[mask], head.gradients, mask, head.grid.zooms, noise=head.level)
    margin = figure("contrast", po_contrast(po, found.probabilities)) / LEAST_PO_CONTRAST
    assert margin > 1.1 if enough else margin < 1 / 1.1


class RealScan:
    """A real series as it is stored, with no correction."""

    def __init__(self, folder, pattern="*", with_noise=True):
        path = min(folder.glob(f"sub-*/**/dwi/{pattern}_dwi.nii.gz"))
        self.grid, self.series = Image(path).grid, Image(path).read()
        self.gradients = read_gradients(beside(path, ".bval"), beside(path, ".bvec"), path)
        self.mask = brain_mask(self.series, self.gradients, self.grid.zooms)
        self.noise = None
        if with_noise:
            self.noise = estimate_noise(self.series, self.gradients, self.mask)[0]

    def classify(self, volumes=slice(None)):
        signal, gradients = self.series[self.mask][:, volumes], self.gradients.select(volumes)
        return classify_tissues(signal, gradients, self.mask, self.grid.zooms, noise=self.noise)

    def po(self, volumes=slice(None)):
        signal, po = self.series[self.mask][:, volumes], np.zeros(self.mask.shape)
        po[self.mask] = fit_qspace(signal, self.gradients.select(volumes), noise=self.noise)["po"]
        return po


def test_low_shells_of_a_real_brain_agree_with_the_po_of_all(real_data):
    brain = RealScan(real_data / "multishell")
    po, low = brain.po(), brain.gradients.bvals < 2300
    s0 = brain.series[..., brain.gradients.is_b0].mean(axis=3)
    guide = brain.classify().probabilities
    published = segment_tissues(
        suppress_edge_voxels(po, s0, brain.mask), brain.mask, brain.grid.zooms, guide=guide
    )
    found = brain.classify(low)
    assert (dices(labels_of(found.probabilities), labels_of(published)) >= [0.87, 0.82]).all()
    contrasts = [
        po_contrast(brain.po(low), found.probabilities),
        po_contrast(po, guide),
    ]
    assert figure("contrasts", contrasts)[0] * 1.1 < LEAST_PO_CONTRAST < contrasts[1] / 1.1


@pytest.mark.parametrize("name", ["angulations", "reversepe", "canon", "positions"])
def test_whole_brains_of_one_shell(real_data, name):
    brain = RealScan(real_data / name, "*PA" if name == "canon" else "*")
    found = brain.classify()
    white = labels_of(found.probabilities) == 2
    assert 0.3 <= figure("WM share", white[brain.mask].mean()) <= 0.48 and not found.warnings
    tensor = quick_tensor(brain.series, brain.gradients)
    registration = register_to_icbm(tensor["fa"], tensor["md"], brain.mask, brain.grid)
    # Even maps, so that no region loses voxels for their FA.
    even = np.ones(brain.mask.shape)
    image, labels = place_regions(
        registration.to_template(brain.grid.points()), brain.mask, even, even
    )
    putamen, centrum = (
        white[np.isin(image, [label.value for label in labels if label.region == region])].mean()
        for region in ("Put", "CS")
    )
    assert figure("WM in the putamen", putamen) < 0.25
    assert figure("in the centrum semiovale", centrum) > 0.9


def test_scarce_white_matter_does_not_split_the_grey(real_data, rng):
    brain = RealScan(real_data / "angulations")
    whole = labels_of(brain.classify().probabilities)
    # Three quarters of the white matter become grey, which leaves as little as a mouse has.
    lost = (whole == 2) & (np.indices(whole.shape)[1] % 16 >= 4)
    brain.series[lost] = rng.choice(brain.series[whole == 1], lost.sum())
    found = brain.classify()
    assert figure("GM Dice", dice(labels_of(found.probabilities) == 1, (whole == 1) | lost)) > 0.9
    assert "scarce" in found.warnings[0]


def test_the_cord_agrees_with_its_histology(real_data):
    cord = RealScan(real_data / "cord", with_noise=False)
    found = cord.classify()
    labels = labels_of(found.probabilities)[..., 0]
    axons = nib.load(real_data / "cord/sourcedata/restricted-fraction.nii.gz").get_fdata().squeeze()
    columns = axons > 0.2 * axons.max()
    outline = ndimage.binary_fill_holes(ndimage.binary_closing(columns, iterations=3))
    horns, fluid = outline & (axons < 0.05 * axons.max()), cord.mask[..., 0] & ~outline
    shares = [np.mean(labels[part] == k) for k, part in enumerate((horns, columns, fluid), 1)]
    assert (figure("horns, columns and fluid", np.array(shares)) > [0.7, 0.9, 0.85]).all()
    assert po_contrast(cord.po(), found.probabilities) < 1.1 and not found.warnings


def test_a_real_bottle_holds_no_tissue(real_data):
    found = RealScan(real_data / "bottle").classify()
    assert "free water" in found.warnings[0] and not found.probabilities[..., :2].any()


@pytest.fixture
def segment(tmp_path, monkeypatch):
    """Return a function that runs the workflow on a coarse head, with a stand-in for FAST."""
    fast = tmp_path / "fsl/bin/fast"
    fast.parent.mkdir(parents=True)
    fast.write_text(FAST.format(python=sys.executable))
    fast.chmod(0o755)
    monkeypatch.setenv("PATH", f"{fast.parent}:{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)

    def run(gradients, segmenter):
        head = Head(gradients, (4, 4, 4), (44, 54, 3))
        series, truth, has_po = head.acquire(), true_maps(head), len(gradients.shells) > 1
        dwi = add_run(tmp_path, "sub-01", series, gradients, head.grid.affine)
        images = {"mask_file": truth["mask"]}
        if has_po:
            images["po_file"] = fit_qspace(series, gradients, noise=head.level)["po"]
        workflow = init_segmentation_wf(segmenter=segmenter, has_po=has_po)
        workflow.base_dir, inputs = str(tmp_path), workflow.inputs.inputnode
        inputs.dwi_file = str(dwi)
        inputs.bval_file, inputs.bvec_file = (str(beside(dwi, end)) for end in (".bval", ".bvec"))
        for name, data in images.items():
            nib.save(nib.Nifti1Image(data.astype("f"), head.grid.affine), f"{name}.nii")
            setattr(inputs, name, str(tmp_path / f"{name}.nii"))
        last = next(node for node in workflow.run().nodes if node.name == "segmentation")
        dseg = Path(last.result.outputs.dseg_file)
        assert str(dseg) in last.result.outputs.derivatives
        ran_fast = any(tmp_path.rglob("*pve_0*"))
        return json.loads(beside(dseg, ".json").read_text()), ran_fast

    return run


OTHER = ["Anisotropy", "MeanSignal"]


@pytest.mark.parametrize(
    ("gradients", "segmenter", "used", "features", "warning"),
    [
        (hydi(), "hmrf", "hmrf", ["Po"], None),
        (hydi(), "auto", "fast", ["Po"], None),
        (hydi(), "fast", "fast", ["Po"], None),
        (TWO_SHELLS, "hmrf", "hmrf", OTHER, None),
        (TWO_SHELLS, "auto", "hmrf", OTHER, None),
        (TWO_SHELLS, "fast", "fast", ["Po"], "Use --segmentation auto or hmrf"),
        (shelled([1000], [20]), "auto", "hmrf", OTHER, None),
        (shelled([1000], [20]), "fast", "hmrf", OTHER, "FAST was not run"),
    ],
)
def test_the_sidecar_says_what_ran(segment, gradients, segmenter, used, features, warning):
    sidecar, ran_fast = segment(gradients, segmenter)
    assert (sidecar["Segmenter"], sidecar["Features"], ran_fast) == (used, features, used == "fast")
    assert ("of Po" in sidecar["Description"]) == (features == ["Po"])
    assert [warning in own for own in sidecar["Warnings"]] == ([True] if warning else [])


def test_a_large_infarct_does_not_make_fluid_of_the_healthy_brain():
    head = Head(TWO_SHELLS)
    truth = true_maps(head)
    x, y, _ = head.grid.points()
    infarct = truth["mask"] & (np.hypot(x - 35, y + 10) < 32)
    series = head.acquire(infarct, 1300 * np.exp(-head.gradients.bvals * 0.3e-3))
    mask = truth["mask"]
    found = classify_tissues(series[mask], head.gradients, mask, head.grid.zooms, noise=head.level)
    assert (dices(labels_of(found.probabilities)[~infarct], truth["dseg"][~infarct]) > 0.9).all()
