"""What is left of each corrected volume, less the signal that the other volumes predict."""

from typing import NamedTuple

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.interpolation import FOR_PREDICTION, SignalInterpolator
from hydiprep.checks.origins import Origins, numbered
from hydiprep.findings import (
    Finding,
    finding,
)
from hydiprep.preproc.bands import bands

# A slice is judged only if it has this share of the largest slice's voxels, and this many voxels.
_LEAST_SLICE, _LEAST_VOXELS = 0.25, 30
_LEAST_PEERS = 3  # volumes in a band; with fewer, their median cannot show which one is off
_LEAST_SIGNAL = 0.1  # of b0; residuals are divided by at least this, or dark shells would stand out
_DEVIATIONS = 6.0  # robust SDs; with fewer, noise would have sound volumes and slices named
_LEAST_SHIFT = 0.12  # of a slice's signal; less is not reported, however far it stands out
# Over what is usual in the shell. Pulsation doubles the residual of low slices in sound scans.
_LEAST_VOLUME_RATIO, _LEAST_SLICE_RATIO = 1.8, 3.5
_LEAST_RATIO_OFF_SHELLS = 2.5  # the corners of a lattice are predicted by extrapolation
# Of the signal. Less harms no map, however far it stands out; and interpolation alone changes the
# sharp edges of CSF in b0.
_LEAST_RMS, _LEAST_RMS_OF_B0 = 0.02, 0.06
# Of the worst outlier; a weaker one may only have a prediction that the worst spoilt.
_SHARE_OF_WORST = 0.6


class Residuals(NamedTuple):
    """Each volume against its prediction from all others.

    Attributes
    ----------
    shift : (volumes, slices) array
        The mean residual over the mean signal, less what the whole shell shares in that slice. NaN
        where a slice has too little brain, or a volume too few peers.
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
    others = np.eye(len(gradients)) - interpolator.leave_one_out()
    residuals = signal @ others.T.astype(np.float32)
    # A direction with no near neighbour is predicted less well, through no fault of its own.
    expected = 1 / np.sqrt(1 - np.diag(interpolator.smoother()))
    counts = np.bincount(slices, minlength=n_slices)
    judged = np.flatnonzero(counts >= max(_LEAST_SLICE * counts.max(), _LEAST_VOXELS))
    averaging = ((slices == judged[:, None]) / counts[judged, None]).astype(np.float32)
    means, levels = (averaging @ residuals).T, (averaging @ np.abs(signal)).T
    shift, rms = np.full((2, len(gradients), n_slices), np.nan)
    volume_rms = np.full(len(gradients), np.nan)
    for band in (band for band in bands(gradients) if len(band) >= _LEAST_PEERS and len(judged)):
        # Errors of the prediction grow with the signal, and leak from bright shells into dark ones.
        least = np.maximum(np.median(levels[band], axis=0), _LEAST_SIGNAL * levels.max(axis=0))
        level = np.maximum(levels[band] - means[band], least + 1e-30)
        own = residuals[:, band] * (np.median(expected[band]) / expected[band]).astype(np.float32)
        own -= np.median(own, axis=1, keepdims=True)
        shift[np.ix_(band, judged)] = (means[band] - np.median(means[band], axis=0)) / level
        rms[np.ix_(band, judged)] = np.sqrt(averaging @ own**2).T / level
        volume_rms[band] = np.sqrt(np.mean(own**2, axis=0)) / level.mean(axis=1)
    return Residuals(shift, rms, volume_rms)


def judge_residuals(found: Residuals, gradients: Gradients, origins: Origins) -> list[Finding]:
    """Name the volumes, and the slices, that stand out from their shell."""
    odd_volumes, odd_slices = np.zeros(len(gradients)), np.zeros(found.shift.shape)
    judged = np.flatnonzero(np.isfinite(found.shift).any(axis=0))
    for number, band in enumerate(bands(gradients)):
        whole = found.volume_rms[band]
        if not len(band) or np.isnan(whole).any():
            continue
        usual = max(np.median(whole), 1e-6)
        limit = max(
            usual * (_LEAST_VOLUME_RATIO if gradients.shells else _LEAST_RATIO_OFF_SHELLS),
            usual + _DEVIATIONS * _spread(whole - usual),
            _LEAST_RMS if number else _LEAST_RMS_OF_B0,
        )
        odd_volumes[band] = (whole > limit) * (whole / usual - 1)
        own = np.ix_(band, judged)
        odd_slices[own] = _outlier_slices(found.shift[own], found.rms[own])
    # A bad volume spoils the predictions of its neighbours too, but less.
    odd = odd_slices > _SHARE_OF_WORST * odd_slices.max(axis=0)
    odd &= odd_slices > odd_slices.max() / 5
    everywhere = odd.sum(axis=1) > len(judged) / 3
    volumes = everywhere | (odd_volumes > _SHARE_OF_WORST * odd_volumes.max()) & ~odd.any(axis=1)
    odd[everywhere] = False
    findings = []
    if odd.any():
        named = origins.name(np.flatnonzero(odd.any(axis=1)))
        slices = numbered("slice", np.flatnonzero(odd.any(axis=0)))
        findings.append(finding("slices-do-not-fit", volumes=named, slices=slices))
    if volumes.any():
        named = origins.name(np.flatnonzero(volumes))
        findings.append(finding("volume-does-not-fit", volumes=named))
    return findings


def _outlier_slices(shift: np.ndarray, rms: np.ndarray) -> np.ndarray:
    """Return, for one shell's volumes × slices, the RMS over the usual one where it stands out."""
    shift = shift - np.median(shift, axis=1, keepdims=True)
    spread = np.maximum(_spread(shift), _spread(shift.ravel()))
    shifted = np.abs(shift) > np.maximum(_DEVIATIONS * spread, _LEAST_SHIFT)
    ratio = rms / np.maximum(np.median(rms, axis=0), 1e-6)
    return ratio * (shifted | (ratio > _LEAST_SLICE_RATIO) & (rms > _LEAST_SHIFT))


def _spread(departures: np.ndarray) -> np.ndarray:
    return 1.48 * np.median(np.abs(departures), axis=0)
