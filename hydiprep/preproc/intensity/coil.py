"""The receive coil's gain: the smooth part of b0 that the kind of tissue does not explain.

How a voxel's signal decays, and how that depends on direction, says what it is made of, whatever
the gain. So the logarithm of b0 is fitted by a function of those ratios plus a smooth field.
"""

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.numerics import shapes
from hydiprep.numerics.alignment import polynomial_features
from hydiprep.numerics.fields import fit_field
from hydiprep.preproc.bands import bands

_DEGREE = 4  # follows a coil of many small elements, but not a lobe of the brain or a lesion
_MOST_VOXELS, _LEAST_VOXELS = 20_000, 500  # more cost time; fewer cannot tell gain from anatomy
_HIGHEST_USEFUL_DECAY = 0.12  # of b0; in darker shells the noise floor would stand in for the gain


def estimate_gain(
    series: np.ndarray, gradients: Gradients, mask: np.ndarray, zooms: np.ndarray
) -> np.ndarray:
    """Return the coil's gain in each voxel.

    Parameters
    ----------
    series : ndarray, shape (x, y, z, volumes)
        Best denoised.
    gradients : Gradients
    mask : ndarray of bool, shape (x, y, z)
        The whole brain.
    zooms : array_like, shape (3,)
        The voxel size in mm.

    Returns
    -------
    ndarray, shape (x, y, z)
        The gain, with a median of one in the mask. It is one everywhere if the mask has too few
        voxels to tell gain from anatomy.
    """
    zooms = np.asarray(zooms, float)
    # At the rim, voxels are dim because they are partly bone or air.
    core = shapes.strip_rim(mask, 1)
    voxels = np.argwhere(core)
    # Chosen by brightness, so that the order of storage does not matter.
    order = np.argsort(series[..., np.argmax(gradients.is_b0)][core], kind="stable")
    where = np.zeros(mask.shape, bool)
    where[tuple(voxels[order[:: 1 + len(voxels) // _MOST_VOXELS]].T)] = True
    signal = shapes.voxels_in(series, where)
    usable = np.isfinite(signal).all(axis=1) & (signal[:, gradients.is_b0].mean(axis=1) > 0)
    where[where], signal = usable, signal[usable]
    if len(signal) < _LEAST_VOXELS:
        return np.ones(mask.shape, np.float32)
    s0 = signal[:, gradients.is_b0].mean(axis=1)
    tissue = polynomial_features(_ratios(signal / s0[:, None], gradients), 3)[1:]
    gain = np.exp(fit_field(np.log(s0), where, zooms, _DEGREE, tissue))
    return gain / np.median(gain[mask])


def _ratios(attenuation: np.ndarray, gradients: Gradients) -> np.ndarray:
    """Return features × voxels: the mean of the first and the last bright band, and anisotropy."""
    weighted = bands(gradients)[1:]
    bright = [band for band in weighted if np.median(attenuation[:, band]) > _HIGHEST_USEFUL_DECAY]
    first, last = (attenuation[:, band] for band in (weighted[0], (bright or weighted[:1])[-1]))
    features = [last.mean(axis=1), last.std(axis=1)]
    return np.array([*features, first.mean(axis=1)] if len(bright) > 1 else features)
