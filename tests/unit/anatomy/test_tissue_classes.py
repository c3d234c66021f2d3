"""Tissue classes at any b, on changed phantoms."""

import numpy as np
import pytest

from hydiprep.acquisition import Gradients
from hydiprep.anatomy.segmentation.hmrf import LEAST_PO_CONTRAST, po_contrast
from hydiprep.anatomy.segmentation.tissue_classes import classify_tissues
from hydiprep.models import fit_qspace
from hydiprep.preproc import brain_mask
from hydiprep.simulate import true_maps
from hydiprep.simulate.schemes import cartesian, hydi, shelled
from hydiprep.simulate.tissues import CSF, GM, WM, Tissue
from tests.cases.heads import TWO_SHELLS, Head, dices, labels_of
from tests.figures import figure
from tests.support import codes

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


def classify(head, series=None, mask=None):
    series = head.acquire() if series is None else series
    mask = brain_mask(series, head.gradients, head.grid.zooms) if mask is None else mask
    found = classify_tissues(series[mask], head.gradients, mask, head.grid.zooms, noise=head.level)
    np.testing.assert_allclose(found.probabilities.sum(axis=3), mask, atol=1e-5)
    assert set(codes(found.warnings)) <= {"tissues-indistinct"}
    return labels_of(found.probabilities), " ".join(found.warnings)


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
    contrast = figure("contrast", po_contrast(po, found.probabilities))
    assert contrast > 1.485 > LEAST_PO_CONTRAST if enough else contrast < 1.227 < LEAST_PO_CONTRAST


def test_a_large_infarct_does_not_make_fluid_of_the_healthy_brain():
    head = Head(TWO_SHELLS)
    truth = true_maps(head)
    x, y, _ = head.grid.points()
    infarct = truth["mask"] & (np.hypot(x - 35, y + 10) < 32)
    series = head.acquire(infarct, 1300 * np.exp(-head.gradients.bvals * 0.3e-3))
    mask = truth["mask"]
    found = classify_tissues(series[mask], head.gradients, mask, head.grid.zooms, noise=head.level)
    assert (dices(labels_of(found.probabilities)[~infarct], truth["dseg"][~infarct]) > 0.9).all()
