"""The head and the protocols in which faults are planted."""

import os

import numpy as np

from hydiprep.simulate import Phantom
from hydiprep.simulate.schemes import SCHEMES, cartesian, shelled

SEED = int(os.environ.get("HYDIPREP_TEST_SEED", 13))


def interleaved(gradients, rng):
    """Return the same volumes in a random order, but for the first b0."""
    return gradients.select(np.append(0, 1 + rng.permutation(len(gradients) - 1)))


PROTOCOLS = {
    "hydi": SCHEMES["hydi"](),
    "oneshell": shelled([1000], [30], 3),
    "twoshells": interleaved(shelled([1000, 2500], [20, 30], 5), np.random.default_rng(0)),
    "cartesian": cartesian(3.1, 4000, half=True),
}
HEAD = Phantom(voxel_size=(5, 5, 5), shape=(38, 46, 12), noise=25, motion=1)
