"""Denoising, ringing and motion against MRtrix3 and DIPY, on a paper-size scan."""

from dataclasses import replace

import nibabel as nib
import numpy as np
from dipy.align import motion_correction
from dipy.core.gradients import gradient_table
from nibabel.affines import apply_affine
from scipy import stats

from benchmarks.harness import CORES, PAPER, Bench, Cost, mrtrix, report_race, rms, timed
from hydiprep import preproc
from hydiprep.simulate import scan


def _compare(what: str, own: Cost, peer: Cost, target: str, errors: list[float]) -> None:
    detail = (
        f"RMS error {errors[0]:.2f} against {errors[1]:.2f}; {own.gigabytes:.1f} GB against"
        f" {peer.gigabytes:.1f}"
    )
    report_race(what, own.seconds, peer.seconds, target, detail)


def _ringing_series() -> tuple[np.ndarray, np.ndarray]:
    """Return slices cut off in k-space from a phantom three times as fine, and their truth."""
    fine = replace(
        PAPER,
        gradients=PAPER.gradients.select(np.array([0, 1, 4])),
        voxel_size=(2 / 3, 2 / 3, 3),
        shape=(384, 384, 30),
        noise=0,
    )
    slices, kept = scan(fine).series, np.rint(np.fft.fftfreq(128) * 128).astype(int)
    ringing = np.fft.ifft2(np.fft.fft2(slices, axes=(0, 1))[kept][:, kept], axes=(0, 1)).real / 9
    return np.asfortranarray(np.tile(np.abs(ringing), 34), np.float32), np.tile(
        slices[::3, ::3], 34
    )


def run(bench: Bench) -> None:
    folder, mask = bench.folder, bench.mask
    preproc.remove_ringing(preproc.denoise(bench.series[:20, :20, :6])[0])
    clean = scan(replace(PAPER, noise=0)).series[mask] / PAPER.noise
    amplitudes = np.linspace(0, 30, 601)
    expected = PAPER.noise * np.maximum(
        np.interp(clean, amplitudes, stats.rice.mean(amplitudes)), clean
    )

    # Each side reads and writes the same uncompressed files.
    peer = mrtrix("dwidenoise", bench.save("raw", bench.series), folder / "theirs.nii")
    own = timed(lambda: bench.save("ours", preproc.denoise(bench.load("raw"))[0]))
    _compare(
        "Denoising against `dwidenoise`",
        own,
        peer,
        "≥ 4",
        [rms(bench.load(name)[mask] - expected) for name in ("ours", "theirs")],
    )

    ringing, truth = _ringing_series()
    peer = mrtrix("mrdegibbs", bench.save("ringing", ringing), folder / "theirs.nii")
    own = timed(lambda: bench.save("ours", preproc.remove_ringing(bench.load("ringing"))))
    _compare(
        "Ringing against `mrdegibbs`",
        own,
        peer,
        "≥ 2",
        [rms((bench.load(name) - truth)[mask]) for name in ("ours", "theirs")],
    )
    _motion(bench)


def _motion(bench: Bench) -> None:
    phantom = replace(PAPER, motion=3)
    moving, gradients, grid = scan(phantom), phantom.gradients, phantom.grid
    phase = np.tile(preproc.phase_vector("j"), (len(gradients), 1))
    points = apply_affine(grid.affine, np.argwhere(bench.mask)[::20])

    def correct() -> np.ndarray:
        mask = preproc.brain_mask(moving.series, gradients, grid.zooms)
        geometry = preproc.estimate_motion(
            moving.series, gradients, grid, mask, phase=phase
        ).geometry(grid, phase)
        preproc.resample(moving.series, geometry)
        return geometry.matrices

    def errors(matrices: np.ndarray, volumes: np.ndarray) -> np.ndarray:
        pairs = zip(matrices, moving.matrices[volumes], strict=True)
        return np.array(
            [
                np.linalg.norm(apply_affine(a, points) - apply_affine(b, points), axis=1).mean()
                for a, b in pairs
            ]
        )

    own, some = timed(correct, repeats=2), np.array([0, 10, 40, 80])
    table = gradient_table(gradients.bvals[some], bvecs=gradients.bvecs[some])
    peer = timed(
        lambda: motion_correction(nib.Nifti1Image(moving.series[..., some], grid.affine), table), 1
    )
    ours = errors(own.result, np.arange(102))
    theirs = errors(np.moveaxis(peer.result[1], 2, 0), some)
    detail = (
        f"error {ours[-50:].mean():.2f} mm at b = 9375, {ours.max():.2f} at worst; DIPY"
        f" {theirs[-1]:.1f} mm at b = 9375; {own.gigabytes:.1f} GB"
    )
    whole = peer.seconds / 3 * 101 / CORES
    report_race("Motion against DIPY's `motion_correction`", own.seconds, whole, "≥ 5", detail)
