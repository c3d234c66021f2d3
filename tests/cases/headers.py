"""Image files that claim more than they hold."""

import nibabel as nib
import numpy as np


def header_only(shape):
    header = nib.Nifti2Header()
    header.set_data_shape(shape)
    header.set_data_dtype(np.float32)
    return header.binaryblock + bytes(1000)
