"""Checking that each run's gradient table fits its images, and agrees with the other runs."""

from typing import NamedTuple

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.gradient_files import image_to_world
from hydiprep.checks.origins import Origins
from hydiprep.checks.sampling import sample_of_brain
from hydiprep.findings import Finding, finding
from hydiprep.models import MODELS
from hydiprep.numerics import harmonics, shapes
from hydiprep.numerics.grid import Grid
from hydiprep.preproc.bands import bands
from hydiprep.preproc.gradient_check import check_gradients, rearrangements
from hydiprep.preproc.intensity.causes import shell_of

_AS_GIVEN = "x y z"
_MOST_VOXELS = 10_000  # bounds the time; more voxels are thinned evenly
# Other axes are preferred only if they correlate this much better with the reference run, and at
# least this well. The limits are low because distortion and noise lower all correlations alike.
_LEAST_LEAD = 0.1
_LEAST_CORRELATION = 0.2

# A table's fit is the share of the variation over directions that a tensor explains, over the share
# that it would explain by chance. A table in a random order gives 1. Real scans give 5 or more, and
# 40 or more once their noise is discounted.
_LEAST_FIT = 2.5
_LEAST_FIT_DENOISED = 10.0
_MOST_UNEXPLAINED = 0.5  # of the variation; a table that fits so poorly makes every map wrong
# The fit is judged only if the SD over directions exceeds all three of these.
_LEAST_OF_SIGNAL = 0.12  # times the mean weighted signal
_LEAST_OF_B0 = 0.04  # times b0
_LEAST_OF_NOISE = 1.12  # times σ, not counting the noise itself
_STRONG_PERCENTILE = 75  # only the quarter of the voxels that vary most with direction are used
_TENSOR_UNKNOWNS = 6
_LEAST_SPARE_VOLUMES = 4  # beyond those unknowns; with none to spare, any table would fit
_NOISE_SLACK = 1.1  # σ is a median over the brain, and the noise is higher in its middle

_LEAST_SINGULAR_VALUE = 0.05  # of the largest; the directions hardly measure a weaker pattern
_DECAY_TERMS = 5  # of the polynomial in q that describes the decay of a scheme without shells
_LOG_FLOOR = 0.1  # of a volume's median; darker voxels are raised to this before the logarithm


class _TableFit(NamedTuple):
    """How well a tensor with a run's directions explains the variation between its volumes."""

    share: float  # of the variation, which the tensor explains
    noise_share: float  # of the variation, which is noise that the tensor cannot explain
    n_patterns: int  # the degrees of freedom of the tensor's anisotropy
    n_spare: int  # the degrees of freedom that remain

    @property
    def is_like_chance(self) -> bool:
        fit = self.share * self.n_spare / max(self.n_patterns * (1 - self.share), 1e-9)
        return fit < _LEAST_FIT

    @property
    def is_poor(self) -> bool:
        return self.share * self.n_spare < _LEAST_FIT_DENOISED * self.n_patterns * self.unexplained

    @property
    def unexplained(self) -> float:
        return 1 - self.share - self.noise_share


def reconcile_tables(
    series: np.ndarray,
    gradients: Gradients,
    origins: Origins,
    grid: Grid,
    mask: np.ndarray,
    fix: bool,
) -> tuple[np.ndarray, list[Finding]]:
    """Find runs whose axes are flipped or swapped against those of the other runs.

    The run with the most directions is the reference, and predicts the anisotropy of the others.
    If a run disagrees, the coherence of fibres shows which of the two is wrong. An error that all
    runs share is left to `check_gradients`.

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
    runs = _weighted_volumes_by_run(gradients, origins)
    if len(runs) < 2:
        return gradients.bvecs, []
    reference = max(runs, key=lambda run: gradients.n_directions(runs[run]))
    with_b0s = runs[reference] | gradients.is_b0
    if MODELS["tensor"].unmet_requirement(gradients.select(with_b0s)):
        return gradients.bvecs, []

    # Each flip or swap of the image's axes, as a matrix in world axes.
    frame = image_to_world(grid.affine)
    turns = {name: frame @ matrix @ frame.T for name, matrix in rearrangements().items()}
    log_signal = _log_signal(series, mask)
    relative_axes = _relative_axes(log_signal, gradients, runs, reference, turns)
    if set(relative_axes.values()) == {_AS_GIVEN}:
        return gradients.bvecs, []

    reference_turn = np.eye(3)
    if not shapes.too_small(grid.shape):
        check = check_gradients(series[..., with_b0s], gradients.select(with_b0s), grid, mask)
        reference_turn = check.correction
    bvecs = gradients.bvecs.copy()
    findings = []
    for run, name in relative_axes.items():
        turn = reference_turn @ turns[name]
        axes = _name_of_turn(turn, turns)
        if axes == _AS_GIVEN:
            continue
        other_run = next(other for other in relative_axes if relative_axes[other] != name)
        table = origins.bvec_files[run].name
        image = origins.images[other_run].name
        if fix:
            bvecs[runs[run]] = bvecs[runs[run]] @ turn.T
            findings.append(finding("run-axes-corrected", bvec_file=table, other=image, axes=axes))
        else:
            findings.append(finding("run-axes-wrong", bvec_file=table, other=image, axes=axes))
    return bvecs, findings


def judge_fit_of_tables(
    signal: np.ndarray, gradients: Gradients, origins: Origins, sigma: float, denoised: bool
) -> list[Finding]:
    """Report each table that explains its run's anisotropy little better than a random one.

    Parameters
    ----------
    signal : ndarray, shape (voxels, volumes)
        The voxels of the brain, corrected for motion.
    gradients : Gradients
    origins : Origins
    sigma : float
        The noise before any denoising.
    denoised : bool
        Whether ``signal`` has been denoised.

    Returns
    -------
    list of Finding
    """
    findings = []
    for run in np.unique(origins.runs):
        weighted = (origins.runs == run) & ~gradients.is_b0
        # The noise of the outer shells can hide all anisotropy, so they are left out in turn.
        limits = [gradients.bvals[band].max() for band in reversed(bands(gradients)[1:])]
        subsets = (weighted & (gradients.bvals <= limit) for limit in limits)
        fits = (_fit_table(signal, gradients, subset, sigma, denoised) for subset in subsets)
        fit = next(filter(None, fits), None)
        if fit is None:
            continue
        table, image, share = origins.bvec_files[run].name, origins.images[run].name, fit.share
        if fit.is_like_chance or (fit.is_poor and fit.unexplained > _MOST_UNEXPLAINED):
            findings.append(finding("table-contradicted", bvec_file=table, share=share, file=image))
        elif fit.is_poor:
            findings.append(finding("table-fits-poorly", bvec_file=table, share=share, file=image))
    return findings


def _fit_table(
    signal: np.ndarray, gradients: Gradients, weighted: np.ndarray, sigma: float, denoised: bool
) -> _TableFit | None:
    """Fit the ``weighted`` volumes of one run. Return None if they cannot test their table."""
    if weighted.sum() < _TENSOR_UNKNOWNS + _LEAST_SPARE_VOLUMES:
        return None
    table = gradients.select(weighted)
    projection = _anisotropic_part(table)
    n_free = round(np.trace(projection))
    patterns = projection @ _patterns(table, np.eye(3))
    basis, singular_values, _ = np.linalg.svd(patterns, full_matrices=False)
    basis = basis[:, singular_values > _LEAST_SINGULAR_VALUE * singular_values.max()]
    n_patterns = basis.shape[1]
    n_spare = n_free - n_patterns
    if n_spare < _LEAST_SPARE_VOLUMES or n_patterns == 0:
        return None

    variation = signal[:, weighted] @ projection.astype(np.float32)
    power = np.sum(variation**2, axis=1)
    is_strong = power >= np.percentile(power, _STRONG_PERCENTILE)
    spread = np.sqrt(np.median(power[is_strong]) / n_free)
    level = np.median(signal[is_strong][:, weighted].mean(axis=1))
    s0 = np.median(signal[is_strong][:, gradients.is_b0].mean(axis=1))
    noise_limit = sigma * (_LEAST_OF_NOISE if denoised else np.hypot(_LEAST_OF_NOISE, 1))
    if spread <= max(noise_limit, _LEAST_OF_SIGNAL * level, _LEAST_OF_B0 * s0):
        return None

    explained = np.sum((variation[is_strong] @ basis) ** 2, axis=1)
    share = np.median(explained / power[is_strong])
    noise_share = 0 if denoised else (_NOISE_SLACK * sigma / spread) ** 2 * n_spare / n_free
    return _TableFit(share, noise_share, n_patterns, n_spare)


def _weighted_volumes_by_run(gradients: Gradients, origins: Origins) -> dict[int, np.ndarray]:
    """Return which volumes are weighted, for each run that has more than one such volume."""
    runs = {}
    for run in np.unique(origins.runs):
        weighted = (origins.runs == run) & ~gradients.is_b0
        if weighted.sum() > 1:
            runs[int(run)] = weighted
    return runs


def _name_of_turn(turn: np.ndarray, turns: dict[str, np.ndarray]) -> str:
    """Return the name of the closest of ``turns``. Reversing all three axes changes nothing."""
    return max(turns, key=lambda name: abs(np.sum(turns[name] * turn)))


def _log_signal(series: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return the logarithm of a sample of the brain, as voxels × volumes."""
    signal = sample_of_brain(series, mask, _MOST_VOXELS)
    floor = _LOG_FLOOR * np.median(np.abs(signal), axis=0) + 1e-30
    return np.log(np.maximum(signal, floor))


def _anisotropic_part(gradients: Gradients) -> np.ndarray:
    """Return the projection that removes from weighted volumes all that depends on b alone."""
    shells = shell_of(gradients)
    isotropic = shells[:, None] == np.unique(shells)
    if not gradients.shells and isotropic.shape[1] > _DECAY_TERMS:
        isotropic = np.vander(np.sqrt(gradients.bvals / gradients.b_max), _DECAY_TERMS)
    return np.eye(len(gradients)) - isotropic @ np.linalg.pinv(1.0 * isotropic)


def _patterns(gradients: Gradients, turn: np.ndarray) -> np.ndarray:
    """Return the five ways in which a tensor's anisotropy shows in the signal, as volumes × 5."""
    strength = np.sqrt(gradients.bvals / gradients.b_max)[:, None]
    return strength * harmonics.basis(gradients.bvecs @ turn.T, 2)[:, 1:]


def _relative_axes(
    log_signal: np.ndarray,
    gradients: Gradients,
    runs: dict[int, np.ndarray],
    reference: int,
    turns: dict[str, np.ndarray],
) -> dict[int, str]:
    """Return, for each run, the arrangement of its axes that agrees with the reference run."""
    table = gradients.select(runs[reference])
    design = _anisotropic_part(table) @ _patterns(table, np.eye(3))
    tensors = log_signal[:, runs[reference]] @ np.linalg.pinv(design, _LEAST_SINGULAR_VALUE).T
    # Remove what all voxels share, since that may come from a gain or from a damaged volume.
    tensors -= tensors.mean(axis=0)

    axes = {}
    for run, weighted in runs.items():
        table = gradients.select(weighted)
        correlations = _correlations(log_signal[:, weighted], table, tensors, turns)
        best = max(correlations, key=lambda name: correlations[name])
        needed = max(correlations[_AS_GIVEN] + _LEAST_LEAD, _LEAST_CORRELATION)
        axes[run] = best if correlations[best] > needed else _AS_GIVEN
    return axes


def _correlations(
    log_signal: np.ndarray, table: Gradients, tensors: np.ndarray, turns: dict[str, np.ndarray]
) -> dict[str, float]:
    """Correlate a run with what ``tensors`` predict for it, under each arrangement of its axes."""
    projection = _anisotropic_part(table)
    variation = log_signal @ projection
    variation -= variation.mean(axis=0)
    # Sum over the voxels first, so that each arrangement needs only small matrices.
    tensor_products = tensors.T @ tensors
    cross_products = variation.T @ tensors
    measured_power = np.sum(variation**2)
    correlations = {}
    for name, turn in turns.items():
        design = projection @ _patterns(table, turn)
        predicted_power = np.sum(design @ tensor_products * design)
        norm = np.sqrt(max(predicted_power * measured_power, 1e-30))
        correlations[name] = np.sum(design * cross_products) / norm
    return correlations
