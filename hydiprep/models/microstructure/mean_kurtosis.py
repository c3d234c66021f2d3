"""Each voxel's kurtosis from its shell means alone, which noise hardly moves.

It guides the regularised fit (after Henriques et al. 2021). It comes from the voxel's own signal,
so a lesion is not drawn towards the tissue around it.
"""

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.models.qspace.shells import shell_bvals, shell_membership
from hydiprep.numerics.harmonics import unit

# b·D on the highest shell of the fit, and the kurtoses, of gamma distributions of diffusivity.
_DECAYS, _KURTOSES = np.geomspace(0.3, 12, 90), np.array([0.01, *np.geomspace(0.1, 3, 13)])


class MeanSignalKurtosis:
    """Finds the gamma distribution that best fits all shells, outer ones too.

    It returns K · (b · MD)² at the highest used b, as a fit of the ``used`` volumes would see it.
    """

    def __init__(self, gradients: Gradients, used: np.ndarray) -> None:
        members = shell_membership(gradients)
        roots, b = (
            np.sqrt(members.sum(axis=0)),
            shell_bvals(gradients) / gradients.bvals[used].max(),
        )
        decay, kurtosis = (grid.reshape(-1, 1) for grid in np.meshgrid(_DECAYS, _KURTOSES))
        signals = (1 + b * decay * kurtosis / 3) ** (-3 / kurtosis)
        self._to_means = members / roots
        self._atoms = unit(signals * roots).T.astype(np.float32)
        weights = signals * roots * members[used].any(axis=0)
        design = weights[:, :, None] * np.vander(b, 3, increasing=True)
        curvature = (np.linalg.pinv(design) @ (weights * np.log(signals))[..., None])[:, 2, 0]
        self._variances = 6 * curvature

    def __call__(self, attenuation: np.ndarray) -> np.ndarray:
        return self._variances[(attenuation @ self._to_means @ self._atoms).argmax(axis=1)]
