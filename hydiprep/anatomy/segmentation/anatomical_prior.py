"""What the template knows of the cerebellar cortex and the deep grey matter.

Both are dense, slow and a little anisotropic, so that the signal alone takes much of them for white
matter. Unlike the folds of the cerebrum, they lie where registration says. The prior only ever
moves white matter to grey, and only there. So a lesion keeps the class of its own signal.
"""

from collections.abc import Callable

import numpy as np

from hydiprep.anatomy.labels.regions import distance_to_regions
from hydiprep.anatomy.registration.icbm import tissue_probabilities
from hydiprep.numerics.grid import transform_points
from hydiprep.numerics.sampling import inside, sample_linear

# These model-labelled shapes, in MNI mm, need only enclose the structures. Within them, the
# template's own grey matter gives the outlines.
_CEREBELLUM_CENTRE, _CEREBELLUM_RADII = (0, -62, -36), (62, 42, 42)
_TENTORIUM_PEAK, _TENTORIUM_SLOPE = 8.0, 0.6  # its height at the midline, and its fall to the sides
_BRAINSTEM_HALF_WIDTH, _BRAINSTEM_BACK = 14.0, -42.0
_NUCLEI_MARGINS = {"Cau": 20.0, "Put": 14.0, "Th": 8.0}  # around the built-in regions in them

# The prior rises from nothing to its full weight over this range of the template's share of GM.
_LEAST_GREY, _SURELY_GREY = 0.45, 0.7
_LOG_ODDS = 12.0  # against WM. A compact tract's own evidence is 16, and so prevails.
_COVERAGE_STEP = 4  # mm between the template's points that are tried
_MOST_CERTAIN = 1e-7  # float32 cannot hold a probability nearer to one


def with_template_prior(probabilities: np.ndarray, template_points: np.ndarray) -> np.ndarray:
    """Return tissue probabilities with the odds of WM lowered where the template has dense GM.

    Parameters
    ----------
    probabilities : (x, y, z, 3) array
        Of GM, WM and CSF.
    template_points : (3, x, y, z) array
        Each voxel's position in MNI mm.
    """
    has_white = probabilities[..., 1] > 0
    weight = _weight(template_points[:, has_white])
    grey, white, fluid = probabilities[has_white].T
    odds = white / np.maximum(grey, _MOST_CERTAIN) * np.exp(-_LOG_ODDS * weight)
    lowered = np.where(weight > 0, (grey + white) * odds / (1 + odds), white)
    result = probabilities.copy()
    result[has_white] = np.column_stack([grey + (white - lowered), lowered, fluid])
    return result


def _weight(points: np.ndarray) -> np.ndarray:
    grid, tissues = tissue_probabilities()
    voxels = grid.voxels_at(points)
    grey, white = (sample_linear(tissues[..., index], voxels) for index in range(2))
    share = grey / np.maximum(grey + white, 1e-3) * inside(voxels, grid.shape)
    ramp = np.clip((share - _LEAST_GREY) / (_SURELY_GREY - _LEAST_GREY), 0, 1)
    return ramp * (_in_cerebellum(points) | _in_nuclei(points))


def _in_cerebellum(points: np.ndarray) -> np.ndarray:
    x, y, z = points
    is_enclosed = np.sum(((points.T - _CEREBELLUM_CENTRE) / _CEREBELLUM_RADII) ** 2, axis=1) < 1
    is_below_tentorium = z < _TENTORIUM_PEAK - _TENTORIUM_SLOPE * np.abs(x)
    is_brainstem = (np.abs(x) < _BRAINSTEM_HALF_WIDTH) & (y > _BRAINSTEM_BACK)
    return is_enclosed & is_below_tentorium & ~is_brainstem


def _in_nuclei(points: np.ndarray) -> np.ndarray:
    distances = distance_to_regions(points, max(_NUCLEI_MARGINS.values()))
    return np.any([distances[name] < margin for name, margin in _NUCLEI_MARGINS.items()], axis=0)


def tissue_coverage(is_covered: Callable[[np.ndarray], np.ndarray]) -> dict[str, list[float]]:
    """Return the template's volume of each tissue, by its label, and the share that is covered."""
    grid, tissues = tissue_probabilities()
    sample = tissues[::_COVERAGE_STEP, ::_COVERAGE_STEP, ::_COVERAGE_STEP]
    brain = sample.any(axis=3)
    covered = is_covered(transform_points(grid.affine, _COVERAGE_STEP * np.argwhere(brain).T))
    volumes = sample[brain].sum(axis=0, dtype=float)
    shares = covered @ sample[brain] / volumes
    return {
        str(label): [round(volume * _COVERAGE_STEP**3), round(share, 3)]
        for label, (volume, share) in enumerate(
            zip(volumes.tolist(), shares.tolist(), strict=True), 1
        )
    }
