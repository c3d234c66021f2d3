"""Checking that a mask is that of a brain: by the image, and by the template."""

import numpy as np

from hydiprep.anatomy.registration.result import Registration
from hydiprep.anatomy.registration.templates import icbm_brain
from hydiprep.findings import Finding, finding
from hydiprep.numerics import shapes
from hydiprep.numerics.grid import Grid
from hydiprep.numerics.sampling import sample_nearest
from hydiprep.preproc.mask import MOST_DARK

# A supplied mask may be generous, or of a part of the brain. One that is misplaced is both at once.
_MOST_DISPLACED = 0.03
_MOST_OUTSIDE = 0.35
_OUTLINE = 0.015  # of the brain's length; two right masks differ by this much
# Real masks have under 2% further than this many mm from the template's brain.
_TEMPLATE_MARGIN, _MOST_BEYOND_TEMPLATE = 8.0, 0.05
_FEWEST_VOXELS = 32  # along the brain, which is a little over 5 mm each in an adult
_LARGEST_USUAL = 1950  # mL, with the CSF


def judge_own_mask(dark_share: float) -> list[Finding]:
    """Report an automatic mask that holds much skull or air."""
    if dark_share <= MOST_DARK:
        return []
    return [finding("mask-implausible", reason=f"{dark_share:.0%} of it is as dark as bone or air")]


def judge_voxel_size(brain: np.ndarray, zooms: np.ndarray) -> list[Finding]:
    """Report voxels so coarse that they would explain a low anisotropy or blurred tissues."""
    if (
        shapes.brain_length(brain, zooms) < _FEWEST_VOXELS * zooms.max()
        and min(brain.shape) >= shapes.THIN
    ):
        return [finding("voxels-coarse", size=zooms.max())]
    return []


def judge_supplied_mask(
    mask: np.ndarray, brain: np.ndarray, zooms: np.ndarray, name: str
) -> list[Finding]:
    """Compare a supplied mask with the brain that the series shows, allowing a voxel either way."""
    reach = max(zooms.min(), _OUTLINE * shapes.brain_length(brain, zooms))
    outside = float(np.mean(~shapes.grow(brain, reach, zooms)[mask]))
    missed = float(np.mean(~shapes.grow(mask, reach, zooms)[brain]))
    if min(outside, missed) > _MOST_DISPLACED or outside > _MOST_OUTSIDE:
        return [finding("mask-does-not-fit", file=name, outside=outside, missed=missed)]
    return []


def judge_mask_by_template(found: Registration, mask: np.ndarray, grid: Grid) -> list[Finding]:
    """Report a human mask that reaches far beyond the template's brain, or is too large for it."""
    volume = mask.sum() * grid.zooms.prod() / 1000
    if found.failure and volume > _LARGEST_USUAL:
        reason = f"it holds {volume:,.0f} mL, and does not fit the template"
        return [finding("mask-implausible", reason=reason)]
    template = icbm_brain()
    near = shapes.grow(template.volumes[0] > 0.5, _TEMPLATE_MARGIN, template.grid.zooms)
    positions = found.to_template(grid.points()[:, mask])
    beyond = float(np.mean(~sample_nearest(near, template.grid.voxels_at(positions))))
    if beyond > _MOST_BEYOND_TEMPLATE and not found.failure:
        reason = f"{beyond:.0%} of it lies far outside the template's brain"
        return [finding("mask-implausible", reason=reason)]
    return []
