"""Segmentation, registration, regions and tracking as functions on arrays."""

import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from hydiprep import anatomy
from hydiprep.anatomy import Label
from hydiprep.anatomy.labels.images import read_label_image
from hydiprep.anatomy.labels.statistics import ScalarMap, region_statistics
from hydiprep.anatomy.registration import icbm
from hydiprep.anatomy.segmentation.hmrf import suppress_edge_voxels
from hydiprep.io.images import Image
from hydiprep.models import fit_qspace
from hydiprep.models.microstructure.tensor import quick_tensor
from hydiprep.numerics.grid import Grid
from hydiprep.preproc import brain_mask
from hydiprep.simulate import Phantom, scan, true_maps
from hydiprep.simulate.schemes import shelled
from hydiprep.tracts.connectivity import connectivity
from tests.figures import figure
from tests.support import dice

CEREBRA = {"Th": (91, 40), "Cau": (100, 49), "Put": (72, 21)}


def test_segmentation_of_the_phantom_and_its_rim():
    phantom = Phantom(shape=(88, 108, 20))
    series, truth = scan(phantom).series, true_maps(phantom)
    mask = brain_mask(series, phantom.gradients, phantom.grid.zooms)
    po = fit_qspace(series, phantom.gradients, noise=phantom.noise)["po"]

    def segment(mask):
        zooms, cleaned = phantom.grid.zooms, suppress_edge_voxels(po, series[..., 0], mask)
        guide, _ = anatomy.classify_tissues(series[mask], phantom.gradients, mask, zooms)
        return mask * (
            1 + anatomy.segment_tissues(cleaned, mask, zooms, guide=guide).argmax(axis=3)
        )

    assert figure("WM Dice", dice(segment(mask) == 2, truth["dseg"] == 2)) >= 0.93
    assert figure("GM Dice", dice(segment(mask) == 1, truth["dseg"] == 1)) >= 0.89
    loose = mask | np.roll(mask, 1, 0) | np.roll(mask, -1, 0)
    assert np.mean(po[loose & ~mask] > 0.1) > 0.2, "the rim must be wild for this to show anything"
    assert np.mean(segment(loose)[loose & ~mask] == 2) < 0.01


def test_white_matter_agrees_with_real_fast(real_data):
    po, fast = (Image(real_data / f"fast/{name}.nii.gz") for name in ("po", "po_seg"))
    probabilities = anatomy.segment_tissues(po.read(), po.read() > 0, po.grid.zooms)
    assert figure("WM Dice", dice((probabilities.argmax(axis=3) == 1), fast.read() == 3)) >= 0.85


def test_deep_grey_regions_lie_in_cerebra(real_data):
    grid = Image(icbm.template_file()).grid
    points = grid.points()[:, 50:150, 90:170, 55:100]
    even = np.ones(points.shape[1:])
    image, labels = anatomy.place_regions(points, even > 0, even, even)
    atlas, _ = read_label_image(real_data / "cerebra/CerebrA.nii.gz", points)
    deep = [label for label in labels if label.region in CEREBRA]
    assert len(deep) == 6
    for label in deep:
        assert (
            figure(
                "share inside",
                np.mean(
                    atlas[image == label.value] == CEREBRA[label.region][label.hemisphere == "R"]
                ),
            )
            >= 0.9
        )


@pytest.fixture(scope="module")
def head():
    """Return S0, FA, MD, mask and grid of a single-shell phantom, which lies in MNI space."""
    phantom = Phantom(shelled([1000], [20], 2), (3.5, 3.5, 3.5), noise=15)
    tensor = quick_tensor(scan(phantom).series, phantom.gradients)
    return tensor["s0"], tensor["fa"], tensor["md"], true_maps(phantom)["mask"], phantom.grid


@pytest.mark.parametrize("slices", [slice(0, 50), slice(22, 38)], ids=["whole", "slab"])
def test_registration_finds_a_turned_and_shrunken_head(head, slices):
    fa, md, mask = (array[:, :, slices] for array in head[1:4])
    upright = Grid(mask.shape, head[4].affine @ from_matvec(np.eye(3), [0, 0, slices.start]))
    pose = from_matvec(
        Rotation.from_euler("xyz", [18, -8, 10], degrees=True).as_matrix() * [0.85, 0.92, 0.88],
        [20, -35, 50],
    )
    grid = Grid(mask.shape, pose @ upright.affine)
    found = anatomy.register_to_icbm(fa, md, mask, grid)
    there = found.to_template(grid.points())
    assert not found.failure and found.quality["Dice"] > 0.95
    assert np.linalg.norm(there - upright.points(), axis=0)[mask].mean() < 1.5
    assert np.linalg.norm(found.from_template(there) - grid.points(), axis=0)[mask].mean() < 0.1


@pytest.mark.parametrize("axis", [1, 2], ids=["back to front", "upside down"])
def test_a_registration_that_is_wrong_says_so(head, axis):
    assert anatomy.register_to_icbm(*(np.flip(array, axis) for array in head[1:4]), head[4]).failure


def test_a_mouse_that_lies_sideways_finds_a_template_of_another_contrast(head):
    template = Image(icbm.template_file())
    small = np.diag([0.07, 0.07, 0.07, 1])
    pose = from_matvec(
        Rotation.from_euler("xz", [97, 5], degrees=True).as_matrix() * [0.07, 0.075, 0.065],
        [3, 1, -2],
    )
    grid, coarse = Grid(head[4].shape, pose @ head[4].affine), template.read()[::3, ::3, ::3]
    found = anatomy.register_to_template(
        *head[:4],
        grid,
        coarse,
        Grid(coarse.shape, small @ template.grid.affine @ np.diag([3, 3, 3, 1])),
    )
    points = apply_affine(head[4].affine, np.argwhere(head[3]))
    assert not found.failure
    assert (
        np.linalg.norm(apply_affine(found.matrix @ pose, points) - 0.07 * points, axis=1).mean()
        < 0.12
    )


def test_statistics_pool_the_sides_and_pass_over_unfitted_voxels():
    labels = [Label(1, "A_L", "A", "L"), Label(2, "A_R", "A", "R"), Label(3, "B", "B")]
    values = ScalarMap("m", "p", None, "1", np.array([1.0, 3, 0, 8, 50]), np.arange(5) != 2)
    left, right, both, empty = region_statistics(np.array([1, 1, 1, 2, 0]), labels, [values])
    assert [left[key] for key in ("n_voxels", "mean", "sd", "cv")] == pytest.approx(
        [2, 2, 2**0.5, 0.5**0.5]
    )
    assert (right["n_voxels"], both["hemisphere"], both["mean"], both["median"]) == (
        1,
        "both",
        4,
        3,
    )
    assert empty["n_voxels"] == 0 and "mean" not in empty


@pytest.fixture(scope="module")
def ring():
    """Return fibres that run half way round a circle, on an oblique grid of unequal voxels."""
    linear = Rotation.from_euler("z", 30, degrees=True).as_matrix() * [-1, 1.5, 2]
    grid = Grid((70, 50, 7), from_matvec(linear, -linear @ [35, 25, 3]))
    x, y, z = grid.points()
    mask = (np.abs(np.hypot(x, y) - 25) < 5) & (y > 0)
    return np.stack([-y, x, 0 * z], axis=3), mask.astype(float), mask, grid


def test_streamlines_keep_to_a_circle_and_follow_the_seed(ring):
    first, again, other = (
        anatomy.track(*ring, count=300, seed=seed, threshold=0.5) for seed in (1, 1, 2)
    )
    lines = first.streamlines()
    assert len(lines) == 300
    assert max(np.ptp(np.hypot(*line[:, :2].T)) for line in lines) < 1
    assert np.median([np.ptp(line[:, 0]) for line in lines]) > 40
    np.testing.assert_allclose(np.linalg.norm(np.diff(lines[0], axis=0), axis=1), 0.5, rtol=1e-3)
    np.testing.assert_array_equal(first.points, again.points)
    assert not np.array_equal(first.lengths, other.lengths)


def test_streamlines_end_at_low_anisotropy_and_at_sharp_turns(ring):
    peaks, anisotropy, mask, grid = ring
    wall = np.abs(grid.points()[0]) < 3
    turned = np.where(wall[..., None], [0, 0, 1], peaks)
    for arguments in ((peaks, anisotropy * ~wall), (turned, anisotropy)):
        lines = anatomy.track(*arguments, mask, grid, count=200, threshold=0.5).streamlines()
        assert len(lines) == 200 and not any(
            line[:, 0].min() < -3 < 3 < line[:, 0].max() for line in lines
        )
    assert not len(anatomy.track(peaks, anisotropy, mask, grid, threshold=2).lengths)


def test_connectivity_counts_ends_and_averages_along():
    grid = Grid((12, 3, 3), np.eye(4))
    image, gfa = np.zeros(grid.shape, int), np.broadcast_to([0.2, 0.4, 0.9], grid.shape)
    image[0], image[11] = 5, 9
    lines = [[(1, 1, 0), (10, 1, 0)], [(11, 1, 1), (0, 1, 1)], [(0, 1, 2), (5, 1, 2)]]
    counts, means = connectivity(
        anatomy.Tractogram(np.vstack(lines).astype("f"), np.array([2, 2, 2])),
        image,
        [9, 5],
        gfa,
        grid,
    )
    assert counts.tolist() == [[0, 2], [2, 0]]
    np.testing.assert_allclose(means, [[np.nan, 0.3], [0.3, np.nan]])
