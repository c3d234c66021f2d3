"""Aligning the mean image of each band of b-values to the bands below it.

b0 and weighted images differ most at the brain's surface, where CSF is bright in one and dark in
the other. Matched naively, the weighted brain is pulled up by 2 to 3 mm towards the CSF over the
vertex. So the coil's gain is divided out, only local detail is compared, poor matches count
little, and the last pass keeps off the surface.
"""

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.numerics import alignment, shapes
from hydiprep.numerics.blocks import parallel_map
from hydiprep.numerics.filters import smooth
from hydiprep.numerics.grid import Grid, transform_points
from hydiprep.numerics.sampling import sample_linear

_KNOTS = 12  # of the piecewise linear function of b0 that explains a weighted image
_MOST_POINTS = 30_000  # bounds the time of a step; more points are thinned evenly
# Shares of the brain's length, so that they serve any species: the blurs of the two passes, the
# blur that gives the coil's gain, and the depth of the surface that the fine pass leaves out.
_FINE_BLUR, _COARSE_BLUR, _GAIN_BLUR, _SURFACE = 1 / 110, 1 / 45, 1 / 22, 1 / 28


def bands(gradients: Gradients) -> list[np.ndarray]:
    """Return the b0s, then the shells; or for other sampling, runs of similar b."""
    groups = [np.flatnonzero(gradients.is_b0), np.zeros(0, int)]
    least = 3 if gradients.shells else max(12, len(gradients) // 8)
    for cluster in gradients.clusters:
        if len(groups[-1]) >= least:
            groups.append(np.zeros(0, int))
        groups[-1] = np.append(groups[-1], cluster.volumes)
    if len(groups) > 2 and len(groups[-1]) < least:
        groups[-2:] = [np.concatenate(groups[-2:])]
    return groups


def band_name(band: np.ndarray, gradients: Gradients) -> str:
    """Return how a message names a band, such as "b = 1000"."""
    return f"b = {gradients.bvals[band].mean():.0f}"


def align_bands(
    means: list[np.ndarray],
    grid: Grid,
    mask: np.ndarray,
    seen: np.ndarray,
    centre: np.ndarray,
    coarse: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Align the means, the first of which is b0's.

    Return bands × 6, the rigid parameters at which each is found; and for each, the share of its
    detail that the bands below it then explain.
    """
    length = shapes.brain_length(mask, grid.zooms)
    blur = (_COARSE_BLUR if coarse else _FINE_BLUR) * length / grid.zooms
    interior = shapes.shrink(mask, _SURFACE * length, grid.zooms) & seen
    region = shapes.surroundings(mask, grid.zooms, 0.03) & seen if coarse else interior
    found, explained = np.zeros((len(means), 6)), np.ones(len(means))
    if interior.sum() < 200:
        return found, explained
    voxels = np.argwhere(region)[:: 1 + region.sum() // _MOST_POINTS].T
    points = transform_points(grid.affine, voxels)
    offsets, to_voxels = points - centre[:, None], np.linalg.inv(grid.affine)

    def detail(image: np.ndarray) -> np.ndarray:
        return smooth(image, blur) - smooth(image, 3 * blur)

    gain = _tissue_level(means[1], mask, _GAIN_BLUR * length / grid.zooms)
    # Any function of b0's intensity is a sum of these tents. They are made before blurring,
    # which would mix CSF and background into the intensities of tissue.
    b0 = means[0] / gain
    knot = np.minimum(b0 * ((_KNOTS - 1) / np.percentile(b0[mask], 99.5)), _KNOTS - 1)
    tents = parallel_map(
        lambda k: detail(np.maximum(1 - np.abs(knot - k), 0))[tuple(voxels)], range(1, _KNOTS)
    )
    features = [np.ones(voxels.shape[1]), *tents]
    for band, image in enumerate(
        parallel_map(lambda mean: detail(mean / gain), means[1:]), start=1
    ):
        slopes = [
            np.asfortranarray(slope) for slope in alignment.world_gradient(image, grid.affine)
        ]
        explain = np.array(features)
        parameters = found[band - 1].copy() if coarse else np.zeros(6)
        weights = np.ones(voxels.shape[1])
        for iteration in range(15):
            where = transform_points(to_voxels @ alignment.rigid_matrix(parameters, centre), points)
            values = sample_linear(image, where)
            jacobian = alignment.rigid_jacobian(
                np.array([sample_linear(s, where) for s in slopes]), offsets
            )
            step, misfit = alignment.step_towards(explain, values, jacobian, weights)
            weights = 1 / (1 + (misfit / (2 * np.median(np.abs(misfit)) + 1e-12)) ** 2)
            parameters += step
            if iteration and alignment.reach(step, length) < 0.005 * blur[0] * grid.zooms[0]:
                break
        found[band], explained[band] = parameters, 1 - misfit.var() / max(values.var(), 1e-30)
        features.append(values)
    return found, explained


def _tissue_level(weighted: np.ndarray, mask: np.ndarray, blur: np.ndarray) -> np.ndarray:
    """Return the smooth level of tissue in a weighted image, passing over the darker CSF."""
    logs = np.log(np.maximum(weighted, 1e-3 * np.median(weighted[mask])))
    tissue = mask
    for _ in range(3):
        share = smooth(tissue.astype(np.float32), blur)
        level = (smooth(logs * tissue, blur) + 1e-4 * np.median(logs[mask])) / (share + 1e-4)
        tissue = mask & (logs > level - 0.15)
    return np.exp(level)
