"""Whether each run's gradient table fits its images, and agrees with the other runs' tables."""

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.gradient_files import image_to_world
from hydiprep.checks.origins import Origins
from hydiprep.findings import (
    Finding,
    finding,
)
from hydiprep.models import MODELS
from hydiprep.numerics import harmonics, shapes
from hydiprep.numerics.grid import Grid
from hydiprep.preproc.gradient_check import check_gradients, rearrangements
from hydiprep.preproc.intensity.causes import shell_of
from hydiprep.preproc.intensity.levels import Core

_AS_GIVEN = "x y z"
_MOST_VOXELS = 10_000  # bounds the time; more voxels are thinned evenly
# Of correlations between runs. Distortion and noise lower them all alike.
_LEAST_LEAD, _LEAST_CORRELATION = 0.1, 0.2
# The tensor's share of the variation over directions, over its share by chance. A table in a random
# order gives 1. Real scans give 5 and more, and without their noise 40 and more.
_LEAST_FIT, _LEAST_FIT_DENOISED = 2.5, 10.0
# The variation under which there is too little to judge: over the mean signal, over b0, and, with
# the noise itself left out, over σ.
_OF_SIGNAL, _OF_B0, _OF_NOISE = 0.12, 0.04, 1.12
_LEAST_SPARE_VOLUMES = 4  # beyond the tensor's unknowns; with none, any table would fit
_NOISE_SLACK = 1.1  # σ is a median over the brain, and is higher in its middle


def reconcile_tables(
    series: np.ndarray,
    gradients: Gradients,
    origins: Origins,
    grid: Grid,
    mask: np.ndarray,
    fix: bool,
) -> tuple[np.ndarray, list[Finding]]:
    """Find runs whose axes are flipped or swapped against those of the other runs.

    The run with the most directions predicts the anisotropy of the others. Where one disagrees,
    the coherence of fibres shows which is wrong. What all runs share is left to `check_gradients`.

    Parameters
    ----------
    series : ndarray, shape (x, y, z, volumes)
    gradients : Gradients
    origins : Origins
    grid : Grid
    mask : ndarray of bool, shape (x, y, z)
    fix : bool
        Whether to correct the directions, or only to report them.

    Returns
    -------
    bvecs : ndarray, shape (volumes, 3)
    findings : list of Finding
    """
    runs = {int(r): (origins.runs == r) & ~gradients.is_b0 for r in np.unique(origins.runs)}
    runs = {run: own for run, own in runs.items() if own.sum() > 1}
    anchor = max(runs, key=lambda run: gradients.n_directions(runs[run]), default=0)
    if len(runs) < 2 or MODELS["tensor"].unmet_requirement(
        gradients.select(runs[anchor] | gradients.is_b0)
    ):
        return gradients.bvecs, []
    frame = image_to_world(grid.affine)
    turns = {name: frame @ matrix @ frame.T for name, matrix in rearrangements().items()}
    voxels = Core(mask, 2).voxels
    logs = _logs(series[tuple(index[:: 1 + len(index) // _MOST_VOXELS] for index in voxels)])
    relative = _relative_axes(logs, gradients, runs, anchor, turns)
    if set(relative.values()) == {_AS_GIVEN}:
        return gradients.bvecs, []
    absolute = np.eye(3)
    if not shapes.too_small(grid.shape):
        used = runs[anchor] | gradients.is_b0
        absolute = check_gradients(series[..., used], gradients.select(used), grid, mask).correction
    bvecs, findings = gradients.bvecs.copy(), []
    for run, name in relative.items():
        turn = absolute @ turns[name]
        axes = max(turns, key=lambda name: abs(np.sum(turns[name] * turn)))
        if axes == _AS_GIVEN:
            continue
        other = next(other for other in relative if relative[other] != name)
        table, image = origins.bvec_files[run].name, origins.images[other].name
        if fix:
            bvecs[runs[run]] = bvecs[runs[run]] @ turn.T
            findings.append(finding("run-axes-corrected", bvec_file=table, other=image, axes=axes))
        else:
            findings.append(finding("run-axes-wrong", bvec_file=table, other=image, axes=axes))
    return bvecs, findings


def judge_fit_of_tables(
    signal: np.ndarray, gradients: Gradients, origins: Origins, sigma: float, denoised: bool
) -> list[Finding]:
    """Name each table that explains little more of its run's anisotropy than a random one would.

    Parameters
    ----------
    signal : ndarray, shape (voxels, volumes)
        The brain, corrected for motion.
    gradients : Gradients
    origins : Origins
    sigma : float
        The noise before any denoising.
    denoised : bool

    Returns
    -------
    list of Finding
    """
    findings = []
    for run in np.unique(origins.runs):
        own = (origins.runs == run) & ~gradients.is_b0
        if own.sum() < 6 + _LEAST_SPARE_VOLUMES:
            continue
        part, values = gradients.select(own), signal[:, own]
        keep = _anisotropic_part(part)
        variation, freedom = values @ keep.astype(np.float32), round(np.trace(keep))
        basis, strengths, _ = np.linalg.svd(keep @ _patterns(part, np.eye(3)), full_matrices=False)
        basis = basis[:, strengths > 0.05 * strengths.max()]
        spare, power = freedom - basis.shape[1], np.sum(variation**2, axis=1)
        if spare < _LEAST_SPARE_VOLUMES or not basis.shape[1]:
            continue
        strong = power >= np.percentile(power, 75)
        spread = np.sqrt(np.median(power[strong]) / freedom)
        level, s0 = (np.median(signal[strong][:, v].mean(axis=1)) for v in (own, gradients.is_b0))
        least = sigma * (_OF_NOISE if denoised else np.hypot(_OF_NOISE, 1))
        if spread <= max(least, _OF_SIGNAL * level, _OF_B0 * s0):
            continue
        share = np.median(np.sum((variation[strong] @ basis) ** 2, axis=1) / power[strong])
        fit = share * spare / max(basis.shape[1] * (1 - share), 1e-9)
        noise = 0 if denoised else (_NOISE_SLACK * sigma / spread) ** 2 * spare / freedom
        table, image = origins.bvec_files[run].name, origins.images[run].name
        if fit < _LEAST_FIT:
            findings.append(finding("table-contradicted", bvec_file=table, share=share, file=image))
        elif share * spare < _LEAST_FIT_DENOISED * basis.shape[1] * (1 - share - noise):
            findings.append(finding("table-fits-poorly", bvec_file=table, share=share, file=image))
    return findings


def _logs(signal: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(signal, 0.1 * np.median(np.abs(signal), axis=0) + 1e-30))


def _anisotropic_part(gradients: Gradients) -> np.ndarray:
    """Return the projection that takes from weighted volumes all that depends on b alone."""
    shells = shell_of(gradients)
    isotropic = shells[:, None] == np.unique(shells)
    if not gradients.shells and isotropic.shape[1] > 5:
        isotropic = np.vander(np.sqrt(gradients.bvals / gradients.b_max), 5)
    return np.eye(len(gradients)) - isotropic @ np.linalg.pinv(1.0 * isotropic)


def _patterns(gradients: Gradients, turn: np.ndarray) -> np.ndarray:
    """Return volumes × 5: how a tensor's anisotropy shows in the signal."""
    strength = np.sqrt(gradients.bvals / gradients.b_max)[:, None]
    return strength * harmonics.basis(gradients.bvecs @ turn.T, 2)[:, 1:]


def _relative_axes(
    logs: np.ndarray,
    gradients: Gradients,
    runs: dict[int, np.ndarray],
    anchor: int,
    turns: dict[str, np.ndarray],
) -> dict[int, str]:
    """Return, for each run, the arrangement of its axes that agrees with the anchor's."""
    part = gradients.select(runs[anchor])
    design = _anisotropic_part(part) @ _patterns(part, np.eye(3))
    tensors = logs[:, runs[anchor]] @ np.linalg.pinv(design, 0.05).T
    # What all voxels share may be a gain or a volume's damage.
    tensors -= tensors.mean(axis=0)
    spread, found = tensors.T @ tensors, {}
    for run, own in runs.items():
        part = gradients.select(own)
        keep = _anisotropic_part(part)
        variation = logs[:, own] @ keep
        variation -= variation.mean(axis=0)
        products, scores = variation.T @ tensors, {}
        for name, turn in turns.items():
            design = keep @ _patterns(part, turn)
            power = np.sum(design @ spread * design) * np.sum(variation**2)
            scores[name] = np.sum(design * products) / np.sqrt(max(power, 1e-30))
        best = max(scores, key=scores.__getitem__)
        clear = scores[best] > max(scores[_AS_GIVEN] + _LEAST_LEAD, _LEAST_CORRELATION)
        found[run] = best if clear else _AS_GIVEN
    return found
