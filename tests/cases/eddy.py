"""Second-order eddy currents, applied by SciPy."""

from dataclasses import replace

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from hydiprep.simulate import true_maps
from hydiprep.simulate.schemes import shelled

TWO_SHELLS = shelled([1000, 2000], [24, 24], 3)
HALF_SPHERE = replace(TWO_SHELLS, bvecs=TWO_SHELLS.bvecs * np.sign(TWO_SHELLS.bvecs[:, 2:]))


def quadratic(form, offsets):
    return np.einsum("...i,ij,...j->...", offsets, form, offsets)


def bend(series, phantom, axis, voxels, rng):
    """Return a series warped by SciPy along a world axis, and each volume's quadratic form."""
    grid, gradients, mask = phantom.grid, phantom.gradients, true_maps(phantom)["mask"]
    points = np.moveaxis(grid.points(), 0, 3).astype(float)
    strengths = np.sqrt(gradients.bvals / gradients.b_max)[:, None] * gradients.bvecs
    forms = np.tensordot(strengths, rng.normal(size=(3, 3, 3)), 1)
    forms += forms.mT
    forms *= voxels * grid.zooms[axis] / max(abs(quadratic(f, points[mask])).max() for f in forms)
    bent = np.empty_like(series)
    for k, form in enumerate(forms):
        source = points.copy()
        for _ in range(4):
            source[..., axis] = points[..., axis] - quadratic(form, source)
        where = np.moveaxis(apply_affine(np.linalg.inv(grid.affine), source), 3, 0)
        values = ndimage.map_coordinates(series[..., k], where, mode="nearest")
        bent[..., k] = values / (1 + 2 * source @ form[axis])
    return bent, forms
