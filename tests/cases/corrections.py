"""A coarse head for the corrections."""

from hydiprep.simulate import Phantom

COARSE = Phantom(voxel_size=(4, 4, 4), shape=(44, 52, 24))
