"""Estimate the receive coil's gain: the smooth part of b0 that the tissue does not explain.

The attenuation of a voxel's signal, and its dependence on direction, show the type of tissue and do
not depend on the gain. So the logarithm of b0 is fitted as a function of those plus a field.
"""

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.numerics import shapes
from hydiprep.numerics.alignment import polynomial_features
from hydiprep.numerics.arrays import subsample
from hydiprep.numerics.fields import fit_field
from hydiprep.preproc.bands import bands

_FIELD_DEGREE = 4  # follows a coil of many small elements, but not a lobe of the brain or a lesion
_TISSUE_DEGREE = 3  # of the polynomial that predicts b0 from the attenuation
_MAX_VOXELS = 20_000  # limits the time
_MIN_VOXELS = 500  # fewer cannot tell the gain from the anatomy
# Shells that keep less of b0 are not used, because their noise floor would reveal the gain.
_MIN_ATTENUATION = 0.12


def estimate_gain(
    series: np.ndarray, gradients: Gradients, mask: np.ndarray, zooms: np.ndarray
) -> np.ndarray:
    """Return the coil's gain in each voxel.

    Parameters
    ----------
    series : ndarray, shape (x, y, z, volumes)
        Preferably denoised.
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
    sample = _sample_of_brain(series, gradients, mask)
    signal = shapes.voxels_in(series, sample)
    usable = np.isfinite(signal).all(axis=1) & (signal[:, gradients.is_b0].mean(axis=1) > 0)
    sample[sample] = usable
    signal = signal[usable]
    if len(signal) < _MIN_VOXELS:
        return np.ones(mask.shape, np.float32)

    s0 = signal[:, gradients.is_b0].mean(axis=1)
    features = _tissue_features(signal / s0[:, None], gradients)
    # The first term is the constant, which the field has too.
    tissue_terms = polynomial_features(features, _TISSUE_DEGREE)[1:]
    gain = np.exp(fit_field(np.log(s0), sample, zooms, _FIELD_DEGREE, tissue_terms))
    return gain / np.median(gain[mask])


def _sample_of_brain(series: np.ndarray, gradients: Gradients, mask: np.ndarray) -> np.ndarray:
    """Return a mask of the voxels to fit."""
    # Voxels at the rim are dim because they are partly bone or air.
    core = shapes.strip_rim(mask, 1)
    # Sampling in order of brightness makes the result independent of the image's orientation.
    b0 = series[..., np.argmax(gradients.is_b0)]
    by_brightness = np.argsort(b0[core], kind="stable")
    voxels = np.argwhere(core)[subsample(by_brightness, _MAX_VOXELS)]
    sample = np.zeros(mask.shape, bool)
    sample[tuple(voxels.T)] = True
    return sample


def _tissue_features(attenuation: np.ndarray, gradients: Gradients) -> np.ndarray:
    """Return features × voxels: the mean and SD of the last bright band, and the first's mean."""
    weighted = bands(gradients)[1:]
    bright = [band for band in weighted if np.median(attenuation[:, band]) > _MIN_ATTENUATION]
    last = attenuation[:, bright[-1] if bright else weighted[0]]
    features = [last.mean(axis=1), last.std(axis=1)]
    if len(bright) > 1:
        features.append(attenuation[:, weighted[0]].mean(axis=1))
    return np.array(features)
