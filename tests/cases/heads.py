"""Heads with tissues of choice."""

from dataclasses import dataclass

import numpy as np

from hydiprep.simulate import Phantom, scan
from hydiprep.simulate.schemes import shelled
from hydiprep.simulate.tissues import CSF, PAPER_NOISE, Tissue, add_noise
from tests.figures import figure
from tests.support import dice

TWO_SHELLS = shelled([1000, 2000], [30, 30], 4)


@dataclass(frozen=True, eq=False)
class Head(Phantom):
    """A slab of the phantom with tissues of choice, under a coil whose gain rises outwards."""

    shape: tuple = (88, 108, 4)
    csf: Tissue = CSF
    level: float = PAPER_NOISE
    coil: float = 1.0
    noise: float = 0.0

    @property
    def tissues(self):
        own = [tissue.slowed(self.slowdown) for tissue in (self.grey, self.white, self.csf)]
        return [*own, super().tissues[3]]

    def acquire(self, where=None, signal=None):
        series = scan(self).series
        if where is not None:
            series[where] = signal
        x, y, _ = self.grid.points() / self.scale
        gain = self.coil ** (np.minimum(np.hypot(x / 70, (y + 18) / 90), 1) ** 2 - 0.6)
        return add_noise(series * gain[..., None], self.level, np.random.default_rng(self.seed))


def labels_of(probabilities):
    return (probabilities.argmax(axis=3) + 1) * probabilities.any(axis=3)


def dices(labels, truth):
    return figure("WM and GM Dice", np.array([dice(labels == k, truth == k) for k in (2, 1)]))
