"""What can be made alike is made so, and what is no signal is not fitted."""

from dataclasses import replace

import numpy as np
import pytest

from hydiprep.preproc.distortion.gradient_echo import to_radians
from hydiprep.simulate import Phantom, scan, true_maps
from hydiprep.simulate.schemes import shelled
from tests.commands import participant
from tests.figures import figure
from tests.support import add_run, alarms, beside, dwimap, load, messages, new_dataset, record

HEAD = Phantom(shelled([1000, 2500], [16, 20], 2), (5, 5, 5), (36, 44, 7), noise=12)
FEW = ("--preprocessed", "--models", "tensor", "dki", "--streamlines", 0)
B0, INNER, OUTER = (np.flatnonzero(HEAD.gradients.bvals.round(-2) == b) for b in (0, 1000, 2500))


def add_shells(bids, subject, inner=None, outer=None, outer_affine=None):
    """Write each shell as a run with a b0 of its own."""
    for name, series, affine, volumes in (
        ("a", inner, None, [B0[0], *INNER]),
        ("b", outer, outer_affine, [B0[1], *OUTER]),
    ):
        series = scan(HEAD).series if series is None else series
        affine = HEAD.grid.affine if affine is None else affine
        add_run(bids, f"sub-{subject}_acq-{name}", series, HEAD.gradients, affine, volumes=volumes)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    root = tmp_path_factory.mktemp("runs")
    bids, series, (x, y, _) = new_dataset(root / "bids"), scan(HEAD).series, HEAD.grid.points()
    add_shells(bids, "clean")
    add_shells(
        bids, "radial", inner=series * (1.6 - np.hypot(x / 90, y / 110) ** 2).clip(0.6)[..., None]
    )
    add_shells(bids, "sloped", outer=series * np.exp(x / 400)[..., None])
    moved = HEAD.grid.affine.copy()
    moved[:3, 3] += moved[:3, :3] @ [2, -1, 0]
    add_shells(bids, "moved", outer=np.roll(series, (-2, 1), (0, 1)), outer_affine=moved)
    nudged = HEAD.grid.affine + np.eye(4, k=3)
    add_shells(bids, "nudged", outer_affine=nudged)

    top, side, spiked, striped = (series.copy() for _ in range(4))
    top[:, :, -2:, OUTER[::3]] = 0
    side[:, :12, :, INNER[3:8]] = 0
    for volume in (*INNER[[2, 9]], OUTER[4]):
        spiked[..., volume] = np.abs(spiked[..., volume] * (1 + 0.6 * np.cos(x / 3 + volume)))
    striped[:, :, 3, INNER[5]] *= 1 + 0.7 * np.cos(y[:, :, 3] / 2)
    faults = {
        "top": top,
        "side": side,
        "spiked": spiked,
        "striped": striped,
        "offset": series + 100,
    }
    for name, own in faults.items():
        add_run(bids, f"sub-{name}", own, HEAD.gradients, HEAD.grid.affine)
    participant(bids, root / "out", *FEW)
    return root / "out"


def errors(out, name):
    """Return the relative error of white matter's mean MD and MK, and its worst MD."""
    white = (true_maps(HEAD)["dseg"] == 2) & (load(out, f"sub-{name}", "desc-brain_mask") > 0)
    (md, mk), (clean_md, clean_mk) = (
        [dwimap(out, prefix, *own)[white] for own in (("tensor", "md", "inner"), ("dki", "mk"))]
        for prefix in (f"sub-{name}", "sub-clean")
    )
    means = [md.mean() / clean_md.mean() - 1, mk.mean() / clean_mk.mean() - 1]
    return np.abs(figure("errors", [*means, np.percentile(np.abs(md / clean_md - 1), 99)]))


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("radial", "run-gain-matched"),
        ("sloped", "run-gain-matched"),
        ("moved", "run-resampled"),
        ("nudged", "run-resampled"),
        ("top", "zeros-at-the-edge"),
        ("side", "zeros-at-the-edge"),
        ("spiked", "volumes-replaced"),
        ("striped", "slices-replaced"),
    ],
)
def test_the_maps_are_those_of_the_clean_scan(out, name, code):
    assert code in alarms(out, f"sub-{name}") and code not in alarms(out, "sub-clean")
    assert (errors(out, name) < [0.01, 0.03, 0.1]).all()


def test_an_offset_is_told_from_many_channels(out):
    assert messages(out, "sub-offset", "background-too-bright")
    assert not messages(out, "sub-clean", "background-too-bright")


@pytest.mark.parametrize("order", ["reversed", "rolled"])
def test_a_table_in_another_order_fails_at_the_papers_noise(tmp_path, order):
    head = Phantom(voxel_size=(5, 5, 5), shape=(36, 44, 4))
    weighted, bvecs = np.flatnonzero(~head.gradients.is_b0), head.gradients.bvecs.copy()
    bvecs[weighted] = bvecs[weighted[::-1] if order == "reversed" else np.roll(weighted, 1)]
    bids, gradients = new_dataset(tmp_path / "bids"), replace(head.gradients, bvecs=bvecs)
    add_run(bids, "sub-01", scan(head).series, gradients, head.grid.affine)
    participant(bids, tmp_path / "out", "--models", "tensor")
    assert record(tmp_path / "out", "sub-01")["verdict"] == "fail"
    assert alarms(tmp_path / "out", "sub-01")[0] == "table-contradicted"


def test_a_table_that_was_not_fetched_is_not_replaced_by_another(tmp_path):
    image = add_run(new_dataset(tmp_path / "bids"), "sub-01_desc-preproc")
    beside(image, ".b").symlink_to("not-fetched")
    said = participant(tmp_path / "bids", tmp_path / "out", "--dry-run", status=1)
    assert "sub-01_desc-preproc_dwi.b: is a broken link" in said


@pytest.mark.parametrize("span", [1, 2, 40])
def test_stated_radians_are_not_scaled(span):
    phase = np.linspace(-span / 2, span / 2, 100, dtype=np.float32)
    np.testing.assert_allclose(to_radians(phase, 2 * np.pi), phase, rtol=1e-6)


def test_a_scanners_integers_are_scaled_even_if_called_radians():
    np.testing.assert_allclose(
        to_radians(np.array([-4096.0, 4094]), 2 * np.pi), [-np.pi, np.pi], 1e-3
    )
