"""Finding volumes and slices that still do not fit after the corrections.

A residual is a volume minus the signal that the other volumes predict for it. Volumes are compared
within their *band*, which is a shell or a range of similar b-values.
"""

from typing import NamedTuple

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.interpolation import FOR_PREDICTION, SignalInterpolator
from hydiprep.checks.origins import Origins, numbered
from hydiprep.findings import Finding, finding
from hydiprep.numerics import shapes
from hydiprep.preproc.bands import bands

_MOST_VOXELS = 40_000  # bounds the time
# A slice is judged only if it has this share of the largest slice's voxels, and this many voxels.
_LEAST_SLICE_SHARE = 0.25
_LEAST_VOXELS = 30
_LEAST_PEERS = 3  # volumes in a band; with fewer, their median cannot show which one is wrong
_LEAST_SIGNAL = 0.1  # of b0; residuals are divided by at least this, or dark shells would stand out

_DEVIATIONS = 6.0  # robust SDs; with fewer, noise alone would get good volumes and slices reported
_SD_PER_MAD = 1.48  # the SD of a normal distribution over its median absolute deviation
_LEAST_SHIFT = 0.12  # of a slice's signal; less is not reported, however far it stands out
# An outlier's residual is at least this many times the usual one in its band.
_LEAST_VOLUME_RATIO = 1.8
_LEAST_RATIO_OFF_SHELLS = 2.5  # higher, as the corners of a lattice are predicted by extrapolation
_LEAST_SLICE_RATIO = 3.5  # pulsation doubles the residual of low slices even in good scans
# A residual under this share of the signal harms no map, however far it stands out.
_LEAST_RMS = 0.02
_LEAST_RMS_OF_B0 = 0.06  # higher, as interpolation alone changes the sharp edges of CSF

# A bad volume also spoils the predictions of its neighbours, though less. So an outlier counts only
# if it has this share of the worst one (for a slice, the worst in that slice) ...
_SHARE_OF_WORST = 0.6
_WORST_OVER_WEAKEST = 5  # ... and if no slice of the scan is this many times worse
_SLICES_PER_OUTLIER = 3  # if over one slice in this many stands out, the whole volume is reported


class Residuals(NamedTuple):
    """How each volume differs from its prediction from all the others.

    Attributes
    ----------
    shift : (volumes, slices) array
        The mean residual over the mean signal, minus the band's median in that slice. It is NaN
        where a slice has too little brain, or a band has too few volumes.
    rms : (volumes, slices) array
        The root-mean-square residual over the mean signal.
    volume_rms : (volumes,) array
        The same over all slices.
    """

    shift: np.ndarray
    rms: np.ndarray
    volume_rms: np.ndarray


def measure_residuals(
    signal: np.ndarray, gradients: Gradients, slices: np.ndarray, n_slices: int
) -> Residuals:
    """Compare each volume with its prediction.

    Parameters
    ----------
    signal : (voxels, volumes) array
        Voxels inside the brain.
    gradients : Gradients
    slices : (voxels,) array of int
        The slice of each voxel.
    n_slices : int

    Returns
    -------
    Residuals
    """
    interpolator = SignalInterpolator(gradients, FOR_PREDICTION)
    to_residuals = np.eye(len(gradients)) - interpolator.leave_one_out()
    residuals = signal @ to_residuals.T.astype(np.float32)
    # A direction with no near neighbour is predicted less well even if nothing is wrong with it.
    expected_error = 1 / np.sqrt(1 - np.diag(interpolator.smoother()))

    counts = np.bincount(slices, minlength=n_slices)
    judged = np.flatnonzero(counts >= max(_LEAST_SLICE_SHARE * counts.max(), _LEAST_VOXELS))
    # This matrix of slices × voxels takes the mean of each slice that is judged.
    averaging = ((slices == judged[:, None]) / counts[judged, None]).astype(np.float32)
    mean_residual = (averaging @ residuals).T
    mean_signal = (averaging @ np.abs(signal)).T

    shift = np.full((len(gradients), n_slices), np.nan)
    rms = np.full((len(gradients), n_slices), np.nan)
    volume_rms = np.full(len(gradients), np.nan)
    for band in bands(gradients):
        if len(band) < _LEAST_PEERS or not len(judged):
            continue
        # Errors of the prediction grow with the signal, and leak from bright shells into dark ones.
        usual_signal = np.median(mean_signal[band], axis=0)
        floor = np.maximum(usual_signal, _LEAST_SIGNAL * mean_signal.max(axis=0))
        level = np.maximum(mean_signal[band] - mean_residual[band], floor + 1e-30)

        weights = np.median(expected_error[band]) / expected_error[band]
        weighted = residuals[:, band] * weights.astype(np.float32)
        weighted -= np.median(weighted, axis=1, keepdims=True)
        cells = np.ix_(band, judged)
        shift[cells] = (mean_residual[band] - np.median(mean_residual[band], axis=0)) / level
        rms[cells] = np.sqrt(averaging @ weighted**2).T / level
        volume_rms[band] = np.sqrt(np.mean(weighted**2, axis=0)) / level.mean(axis=1)
    return Residuals(shift, rms, volume_rms)


def worst_volume(residuals: Residuals, gradients: Gradients) -> int:
    """Return the weighted volume whose residual is largest for its band, in all or in one slice."""
    scores = np.zeros(len(gradients))
    for band in bands(gradients)[1:]:
        rms = np.nan_to_num(residuals.volume_rms[band])
        # A dark slice makes that of its neighbours look too bright, so only losses count.
        loss = -np.nan_to_num(residuals.shift[band]).min(axis=1)
        usual = max(np.median(rms), _LEAST_RMS)
        scores[band] = np.maximum(rms / usual / _LEAST_VOLUME_RATIO, loss / _LEAST_SHIFT)
    return int(np.argmax(np.where(gradients.is_b0, -1, scores)))


def residuals_of_brain(
    signal: np.ndarray, gradients: Gradients, mask: np.ndarray, slice_axis: int
) -> Residuals:
    """Return `measure_residuals` of the `inner_voxels`. ``signal`` holds all voxels of the mask."""
    some = inner_voxels(mask)
    slices = np.nonzero(mask)[slice_axis][some]
    return measure_residuals(signal[some], gradients, slices, mask.shape[slice_axis])


def inner_voxels(mask: np.ndarray) -> np.ndarray:
    """Return the positions among a mask's voxels of a sample that avoids its edge."""
    # At the brain's edge, the slightest misalignment gives a large residual.
    core = shapes.strip_rim(mask, 1.5)[mask]
    some = np.flatnonzero(core) if core.any() else np.arange(len(core))
    return some[:: 1 + len(some) // _MOST_VOXELS]


def find_outliers(found: Residuals, gradients: Gradients) -> tuple[np.ndarray, np.ndarray]:
    """Return the volumes that stand out from their band, and volumes × slices of other outliers."""
    judged = np.flatnonzero(np.isfinite(found.shift).any(axis=0))
    volume_scores, slice_scores = _outlier_scores(found, gradients, judged)

    bad_slices = slice_scores > _SHARE_OF_WORST * slice_scores.max(axis=0)
    bad_slices &= slice_scores > slice_scores.max() / _WORST_OVER_WEAKEST
    has_many_bad_slices = bad_slices.sum(axis=1) > len(judged) / _SLICES_PER_OUTLIER
    stands_out = volume_scores > _SHARE_OF_WORST * volume_scores.max()
    # Each fault is reported once: for a few slices, or else for the whole volume.
    bad_volumes = has_many_bad_slices | (stands_out & ~bad_slices.any(axis=1))
    bad_slices[has_many_bad_slices] = False
    return bad_volumes, bad_slices


def judge_residuals(found: Residuals, gradients: Gradients, origins: Origins) -> list[Finding]:
    """Report the volumes and the slices that stand out from their band."""
    bad_volumes, bad_slices = find_outliers(found, gradients)
    findings = []
    if bad_slices.any():
        volumes = origins.name(np.flatnonzero(bad_slices.any(axis=1)))
        slices = numbered("slice", np.flatnonzero(bad_slices.any(axis=0)))
        findings.append(finding("slices-do-not-fit", volumes=volumes, slices=slices))
    if bad_volumes.any():
        volumes = origins.name(np.flatnonzero(bad_volumes))
        findings.append(finding("volume-does-not-fit", volumes=volumes))
    return findings


def _outlier_scores(
    found: Residuals, gradients: Gradients, judged: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return how far each volume and each slice stands out, or zero where it does not."""
    volume_scores = np.zeros(len(gradients))
    slice_scores = np.zeros(found.shift.shape)
    least_ratio = _LEAST_VOLUME_RATIO if gradients.shells else _LEAST_RATIO_OFF_SHELLS
    for number, band in enumerate(bands(gradients)):
        rms = found.volume_rms[band]
        if not len(band) or np.isnan(rms).any():
            continue
        usual = max(np.median(rms), 1e-6)
        least_rms = _LEAST_RMS_OF_B0 if number == 0 else _LEAST_RMS
        limit = max(usual * least_ratio, usual + _DEVIATIONS * _robust_sd(rms - usual), least_rms)
        volume_scores[band] = (rms > limit) * (rms / usual - 1)
        cells = np.ix_(band, judged)
        slice_scores[cells] = _slice_scores(found.shift[cells], found.rms[cells])
    return volume_scores, slice_scores


def _slice_scores(shift: np.ndarray, rms: np.ndarray) -> np.ndarray:
    """Score one band's volumes × slices: the RMS over the usual RMS for outliers, or else zero."""
    shift = shift - np.median(shift, axis=1, keepdims=True)
    spread = np.maximum(_robust_sd(shift), _robust_sd(shift.ravel()))
    is_shifted = np.abs(shift) > np.maximum(_DEVIATIONS * spread, _LEAST_SHIFT)
    ratio = rms / np.maximum(np.median(rms, axis=0), 1e-6)
    is_scattered = (ratio > _LEAST_SLICE_RATIO) & (rms > _LEAST_SHIFT)
    return ratio * (is_shifted | is_scattered)


def _robust_sd(departures: np.ndarray) -> np.ndarray:
    return _SD_PER_MAD * np.median(np.abs(departures), axis=0)
