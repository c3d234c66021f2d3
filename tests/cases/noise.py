"""A thin slab for the tests of noise."""

from hydiprep.simulate import Phantom

SLAB = Phantom(voxel_size=(3.5, 3.5, 3.5), shape=(52, 62, 5))
PO = ("--models", "qspace", "--ignore", "gibbs", "--species", "phantom")
