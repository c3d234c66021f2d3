"""Replacing the volumes and slices that still do not fit once the series is aligned."""

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.interpolation import FOR_PREDICTION, SignalInterpolator
from hydiprep.checks.residuals import find_outliers, residuals_of_brain
from hydiprep.preproc.bands import bands

_MOST_ROUNDS = 4  # The worst outliers hide lesser ones, so they are sought again.
# If more of a band's volumes are bad in a slice, the rest cannot be trusted to predict them.
_MOST_REPLACED = 1 / 4
_FEWEST_LEFT = 9  # weighted volumes; hardly more than a tensor needs cannot predict another


def replace_outliers(
    signal: np.ndarray, gradients: Gradients, mask: np.ndarray, slice_axis: int
) -> np.ndarray:
    """Replace outliers, in place, by what the sound volumes predict for them.

    Parameters
    ----------
    signal : (voxels, volumes) array
        The voxels of the mask.
    gradients : Gradients
    mask : (x, y, z) bool array
    slice_axis : int

    Returns
    -------
    (volumes, slices) bool array
        True for what was replaced.
    """
    replaced = np.zeros((len(gradients), mask.shape[slice_axis]), bool)
    slices = np.nonzero(mask)[slice_axis]
    for _ in range(_MOST_ROUNDS):
        found = residuals_of_brain(signal, gradients, mask, slice_axis)
        bad_volumes, bad_slices = find_outliers(found, gradients)
        wanted = replaced | bad_slices | bad_volumes[:, None]
        for band in bands(gradients):
            counts = wanted[band].sum(axis=0)
            too_many = counts > max(_MOST_REPLACED * len(band), 1)
            if not gradients.is_b0[band].all():
                too_many |= np.sum(~gradients.is_b0) - counts < _FEWEST_LEFT
            wanted[np.ix_(band, too_many)] = replaced[np.ix_(band, too_many)]
        changed = np.flatnonzero((wanted != replaced).any(axis=0))
        if not len(changed):
            break
        replaced = wanted
        predictor = SignalInterpolator(gradients, FOR_PREDICTION).leave_one_out()
        for index in changed:
            voxels, bad = np.flatnonzero(slices == index), replaced[:, index]
            signal[np.ix_(voxels, bad)] = (
                signal[np.ix_(voxels, ~bad)] @ _from_sound(predictor, bad).T
            )
    return replaced


def _from_sound(predictor: np.ndarray, bad: np.ndarray) -> np.ndarray:
    """Return the weights by which the sound volumes alone predict the bad ones."""
    among_bad = np.eye(bad.sum()) - predictor[np.ix_(bad, bad)]
    return np.linalg.solve(among_bad, predictor[np.ix_(bad, ~bad)]).astype(np.float32)
