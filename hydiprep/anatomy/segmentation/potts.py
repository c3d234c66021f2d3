"""The Potts prior, under which neighbouring voxels tend to hold the same tissue."""

import numpy as np


class PottsField:
    """The probabilities of three classes in each voxel of a mask, by the mean-field method.

    Parameters
    ----------
    mask : (x, y, z) bool array
        The voxels to classify.
    zooms : (3,) array
        The voxel size. Neighbours that lie further away count for less.
    coupling : float
        The log-odds that a nearest neighbour of the same class adds.
    """

    def __init__(self, mask: np.ndarray, zooms: np.ndarray, coupling: float) -> None:
        self._neighbours = _neighbours(mask)
        self._couplings = (coupling * np.min(zooms) / np.repeat(zooms, 2)).astype(np.float32)
        # The last column stands for every neighbour outside the mask.
        self._belief = np.zeros((3, mask.sum() + 1), np.float32)

    def update(self, log_likelihood: np.ndarray) -> np.ndarray:
        """Take one mean-field step.

        Parameters
        ----------
        log_likelihood : (3, voxels) array
            The log-likelihood of each class, from each voxel's own data.

        Returns
        -------
        (3, voxels) array
            The probabilities, given those of the neighbours after the last step.
        """
        energy = log_likelihood.astype(np.float32)
        for coupling, neighbour in zip(self._couplings, self._neighbours, strict=True):
            energy += coupling * self._belief.take(neighbour, axis=1)
        odds = np.exp(energy - energy.max(axis=0))
        posterior = odds / odds.sum(axis=0)
        self._belief[:, :-1] = posterior
        return posterior


def _neighbours(mask: np.ndarray) -> list[np.ndarray]:
    """Return, for each of the six directions, the index of each voxel's neighbour."""
    padded = np.pad(mask, 1)
    rows = np.full(padded.shape, mask.sum())
    rows[padded] = np.arange(mask.sum())
    neighbours = []
    for axis in range(3):
        for step in (1, -1):
            neighbours.append(np.roll(rows, step, axis)[padded])
    return neighbours
