"""Deconvolution, peaks and tracking against MRtrix3; registration against DIPY."""

import numpy as np
from dipy.align import affine_registration, syn_registration
from scipy import ndimage

from benchmarks.harness import PAPER, Bench, mrtrix, report_race, timed
from hydiprep import anatomy, models
from hydiprep.anatomy.registration import icbm
from hydiprep.anatomy.registration.affine import Channels
from hydiprep.anatomy.registration.templates import tissue_contrast
from hydiprep.io.streamlines import write_streamlines
from hydiprep.models.floor import floor_treatment
from hydiprep.models.microstructure.tensor import quick_tensor
from hydiprep.models.orientation.responses import TissueSample
from hydiprep.numerics.blocks import for_each_block
from hydiprep.numerics.grid import Grid, regrid
from hydiprep.numerics.harmonics import axis_angle
from hydiprep.numerics.peaks import PeakFinder

HYDI = PAPER.gradients


def _unmasked(bench: Bench, values: np.ndarray) -> np.ndarray:
    volume = np.zeros(bench.mask.shape + values.shape[1:], np.float32)
    volume[bench.mask] = values
    return volume


def _thinned(bench: Bench, count: int) -> np.ndarray:
    return _unmasked(bench, np.arange(bench.mask.sum()) % (bench.mask.sum() // count) == 0) > 0


def _extrapolated(bench: Bench, count: int, *words: object) -> float:
    """Time a command on a subset of voxels, and scale up all but its time to start and to read."""
    few, many = (
        mrtrix(*words, "-mask", bench.save("some", _thinned(bench, n))).seconds for n in (2, count)
    )
    return few + (many - few) * bench.mask.sum() / _thinned(bench, count).sum()


def run(bench: Bench) -> None:
    folder, raw = bench.folder, bench.save("raw", bench.series)
    responses = TissueSample(bench.voxels, HYDI, None, floor_treatment("none", HYDI)).responses(8)
    pairs: list[object] = []
    for name, response in vars(responses).items():
        zonal = np.reshape(response, (6, -1))
        np.savetxt(
            folder / f"{name}.txt", zonal * np.sqrt(4 * np.pi / (4 * np.arange(zonal.shape[1]) + 1))
        )
        pairs += [folder / f"{name}.txt", folder / f"{name}.nii"]
    peer = _extrapolated(bench, 3000, "dwi2fod", "msmt_csd", raw, *pairs, "-grad", bench.table)
    own = timed(lambda: models.fit_csd(bench.voxels, HYDI, noise=PAPER.noise), repeats=2)
    peaks, fod = (_unmasked(bench, own.result[key]) for key in ("peaks", "fod"))
    single = _thinned(bench, 3000) & (bench.truth["bundles"].max(axis=3) > 0.95)
    errors = [
        axis_angle(found[:, :3], bench.truth["peaks"][single, :3]).mean()
        for found in (peaks[single], PeakFinder(8, 1)(bench.load("fibre")[single]))
    ]
    report_race(
        "`csd` against `dwi2fod msmt_csd`",
        own.seconds,
        peer,
        "≥ 10",
        "error {:.1f}° against {:.1f}°".format(*errors),
    )

    peer = _extrapolated(bench, 10_000, "sh2peaks", bench.save("fod", fod), folder / "peaks.nii")
    find, coefficients = PeakFinder(8, 0.25), np.ascontiguousarray(own.result["fod"])
    own = timed(
        lambda: for_each_block(lambda block: find(coefficients[block]), *coefficients.shape),
        repeats=2,
    )
    report_race("Peaks against `sh2peaks`", own.seconds, peer, "≥ 10")

    qa = _unmasked(bench, models.fit_gqi(bench.voxels, HYDI, noise=PAPER.noise)["qa"])
    mask = bench.save("mask", bench.mask)

    def track() -> None:
        found = anatomy.track(peaks, qa, bench.mask, PAPER.grid)
        write_streamlines(folder / "ours.tck", found.points, found.lengths)

    white = bench.save("white", bench.truth["dseg"] == 2)
    options = (
        "-algorithm",
        "SD_STREAM",
        "-seed_image",
        white,
        "-mask",
        mask,
        "-select",
        35_000,
        "-step",
        1,
        "-angle",
        45,
        "-minlength",
        20,
    )
    peer = mrtrix("tckgen", folder / "fod.nii", folder / "theirs.tck", *options).seconds
    report_race(
        "Tracking against `tckgen` SD_STREAM",
        timed(track, repeats=2).seconds,
        peer,
        "≥ 1",
        "same count, step and angle",
    )
    _registration(bench)


def _registration(bench: Bench) -> None:
    """Register a phantom that is bent and misplaced. DIPY gets the same white-matter images."""
    rng, tensor = np.random.default_rng(1), quick_tensor(bench.series, HYDI)
    bend = ndimage.gaussian_filter(rng.normal(size=(3, *bench.mask.shape)), (0, 8, 8, 6))
    voxels = np.indices(bench.mask.shape) + bend / bend.std() * np.reshape(
        2 / PAPER.grid.zooms, (3, 1, 1, 1)
    )
    fa, md, mask, white = (
        ndimage.map_coordinates(v.astype("f"), voxels, order=1, mode="nearest")
        for v in (tensor["fa"], tensor["md"], bench.mask, bench.truth["probseg"][..., 1])
    )
    pose = np.array(
        [[0.93, 0.05, 0, 4], [-0.05, 0.95, -0.12, -9], [0, 0.12, 0.92, 6], [0, 0, 0, 1]]
    )
    grid, mask, white = Grid(mask.shape, pose @ PAPER.grid.affine), mask > 0.5, white > 0.5
    fine, tissues = icbm.tissue_probabilities()

    def ours() -> np.ndarray:
        points = anatomy.register_to_icbm(fa, md, mask, grid).to_template(grid.points())
        anatomy.place_regions(points, mask, fa, md)
        return Channels(fine, [tissues[..., 1]]).at(points)[0]

    def theirs() -> np.ndarray:
        coarse = icbm.output_grid()
        static, moving = tissue_contrast(fa, md, mask)[1], regrid(tissues[..., 1], fine, coarse)
        spaces = {"moving_affine": coarse.affine, "static_affine": grid.affine}
        return syn_registration(
            moving, static, prealign=affine_registration(moving, static, **spaces)[1], **spaces
        )[0]

    own, peer = timed(ours, 1), timed(theirs, 1)
    dice = (
        2 * np.sum(white & (cost.result > 0.5)) / (white.sum() + np.sum(cost.result > 0.5))
        for cost in (own, peer)
    )
    report_race(
        "Registration and regions against DIPY's affine and SyN",
        own.seconds,
        peer.seconds,
        "≥ 2",
        "WM Dice {:.3f} against {:.3f}".format(*dice),
    )
