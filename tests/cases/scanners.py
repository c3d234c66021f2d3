"""The head that goes through each scanner."""

from dataclasses import replace

from hydiprep.simulate import Phantom
from hydiprep.simulate.tissues import HEAD_TISSUES

SLAB = Phantom(voxel_size=(2.5, 2.5, 2.5), shape=(72, 86, 10))


def head(tissues, **changes):
    grey, white = HEAD_TISSUES[tissues]
    return replace(SLAB, grey=grey, white=white, **changes)
