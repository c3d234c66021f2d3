"""Each voxel's kurtosis from its shell means alone, which noise hardly affects.

It guides the regularised fit (after Henriques et al. 2021). It comes from the voxel's own signal,
so a lesion is not drawn towards the tissue around it.
"""

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.models.qspace.shells import shell_bvals, shell_membership
from hydiprep.numerics.harmonics import unit

# The grid of gamma distributions of diffusivity: b·D on the fit's highest shell, and kurtosis.
_DECAYS = np.geomspace(0.3, 12, 90)
_KURTOSES = np.array([0.01, *np.geomspace(0.1, 3, 13)])


class MeanSignalKurtosis:
    """Finds the gamma distribution that best fits the means of all shells, the outer ones too.

    It returns K · (b · MD)² at the highest used b, as a fit of the ``used`` volumes would see it.
    """

    def __init__(self, gradients: Gradients, used: np.ndarray) -> None:
        members = shell_membership(gradients)
        root_counts = np.sqrt(members.sum(axis=0))  # A shell counts as much as its volumes do.
        b = shell_bvals(gradients) / gradients.bvals[used].max()
        decay, kurtosis = (grid.reshape(-1, 1) for grid in np.meshgrid(_DECAYS, _KURTOSES))
        signals = (1 + b * decay * kurtosis / 3) ** (-3 / kurtosis)
        self._to_means = members / root_counts
        self._dictionary = unit(signals * root_counts).T.astype(np.float32)

        # Fit a parabola in b to each ln E, with the shells and the weights of the kurtosis fit.
        weights = signals * root_counts * members[used].any(axis=0)
        design = weights[:, :, None] * np.vander(b, 3, increasing=True)
        targets = weights * np.log(signals)
        coefficients = np.linalg.pinv(design) @ targets[..., None]
        self._variances = 6 * coefficients[:, 2, 0]

    def __call__(self, attenuation: np.ndarray) -> np.ndarray:
        matches = attenuation @ self._to_means @ self._dictionary
        return self._variances[matches.argmax(axis=1)]
