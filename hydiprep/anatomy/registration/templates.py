"""Registration of a scan to a template, from the diffusion data alone."""

from functools import cache

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from hydiprep.anatomy.labels.regions import distance_to_regions
from hydiprep.anatomy.registration.affine import Channels
from hydiprep.anatomy.registration.demons import refine_warp
from hydiprep.anatomy.registration.icbm import tissue_probabilities
from hydiprep.anatomy.registration.pyramid import COARSE, FINE, MEDIUM, Pyramid
from hydiprep.anatomy.registration.result import Registration, assess_registration
from hydiprep.numerics import alignment
from hydiprep.numerics.filters import as_stored
from hydiprep.numerics.grid import Grid, transform_points

# A smaller image shows too little of the brain to be registered.
_LEAST_SLICES = 8
_LEAST_WIDTH = 24  # voxels along the longest axis
_LEAST_DEPTH = 0.15  # as a share of the field of view's width

# MD is taken relative to the brain's median. A voxel is pure tissue up to the first value, and its
# share of tissue then falls to zero over the second.
_PURE_TISSUE_MD = 1.15
_TISSUE_TO_CSF_MD = 1.3
_MOSTLY_TISSUE = 0.8  # FA is ranked in voxels with a larger share of tissue than this.
_GM_AND_WM_PERCENTILES = [25, 80]  # of that FA; they stand for pure grey and pure white matter

# The starting positions of a human head, which mostly nods in the scanner, and may be a slab.
_PITCHES = [[-20], [0], [20]]  # degrees
_LIFTS = (-0.1, 0, 0.1, 0.2)  # see `Pyramid.candidates`
_WARP_SCHEDULE = ((COARSE, 20), (MEDIUM, 25), (FINE, 20))  # resolutions and their iterations
_LEAST_VOXELS_TO_CORRELATE = 11

# The warp ignores the images this many mm around each region, in the channel of tissue and in that
# of white matter. The margins cover the blur of the coarsest warp, and a lesion that spills over.
# The first is narrower to keep the ventricles' walls, which locate the callosum and the caudate.
_EXCLUSION_MARGINS = (3.0, 6.0)
_EXCLUSION_RAMP = 2.0  # Beyond a margin, the weight rises to one over this many mm.
# The genu is thin, and moves most with the ventricles' size and with distortion. Its FA shows that
# it is misplaced unless the warp can use the white matter close by.
_SPECIAL_MARGINS = {"CCg": (3.0, 3.0)}

# For a template of any contrast.
_BACKGROUND_SHARE = 0.05  # of the template's 90th percentile; anything darker is not brain
_BRIGHTEST_PERCENTILE = 98  # Brighter voxels are clipped.
_CANDIDATES = 6  # This many of the best-fitting outlines are compared by their insides.
_AFFINE_SCHEDULE = (1 / 25, MEDIUM, MEDIUM, FINE)
_WHOLLY_INSIDE = 0.99  # the interpolated mask of a voxel that has no background in it


def unmet_requirement(grid: Grid) -> str | None:
    """Return why a scan on this grid cannot be registered, or None if it can."""
    extent = grid.zooms * grid.shape
    too_few_voxels = min(grid.shape) < _LEAST_SLICES or max(grid.shape) < _LEAST_WIDTH
    too_thin = extent.min() < _LEAST_DEPTH * extent.max()
    if too_few_voxels or too_thin:
        shape = " × ".join(map(str, grid.shape))
        return f"{shape} voxels are too thin a slab to register"
    return None


def tissue_contrast(fa: np.ndarray, md: np.ndarray, mask: np.ndarray) -> list[np.ndarray]:
    """Return each voxel's rough share of tissue, from MD, and of white matter, from FA.

    Both are scaled by the brain's own values, so they look like the template's tissue maps.
    """
    relative_md = md / max(np.median(md[mask]), 1e-12)
    fluid = np.clip((relative_md - _PURE_TISSUE_MD) / _TISSUE_TO_CSF_MD, 0, 1)
    tissue = mask * (1 - fluid)
    grey_fa, white_fa = np.percentile(fa[mask & (tissue > _MOSTLY_TISSUE)], _GM_AND_WM_PERCENTILES)
    white = np.clip((fa - grey_fa) / max(white_fa - grey_fa, 1e-6), 0, 1)
    return [tissue, tissue * white]


def register_to_icbm(fa: np.ndarray, md: np.ndarray, mask: np.ndarray, grid: Grid) -> Registration:
    """Align a human brain, whole or in part, to ICBM 2009a: affinely, then non-linearly.

    The warp ignores the inside of the nine regions, so that a lesion cannot push one aside.

    Parameters
    ----------
    fa, md : ndarray, shape (x, y, z)
        Fractional anisotropy, and mean diffusivity in any unit.
    mask : ndarray of bool, shape (x, y, z)
        The brain.
    grid : Grid
        The grid of the maps.

    Returns
    -------
    Registration
        To MNI152NLin2009aSym, in mm. A poor match raises no error, so look at its ``failure``.
    """
    pyramid, matrix, affine_correlation = _fit_affine(fa, md, mask, grid)
    _, trust = _prepared_icbm()
    scan_mask = Channels(grid, [mask])
    warp = None
    for resolution, iterations in _WARP_SCHEDULE:
        fixed, moving = pyramid.level(resolution)
        warp = refine_warp(fixed, moving, matrix, warp, iterations, trust)
    correlation = _white_matter_correlation(pyramid.level(FINE), matrix, warp, scan_mask)
    return assess_registration(
        matrix,
        warp,
        mask,
        grid,
        icbm_brain(),
        affine_correlation=affine_correlation,
        correlation=correlation,
    )


def affine_match_to_icbm(
    fa: np.ndarray, md: np.ndarray, mask: np.ndarray, grid: Grid
) -> Registration:
    """As `register_to_icbm`, but without the warp, which could hide a fault of the scan."""
    _, matrix, correlation = _fit_affine(fa, md, mask, grid)
    return assess_registration(
        matrix,
        None,
        mask,
        grid,
        icbm_brain(),
        affine_correlation=correlation,
        correlation=correlation,
    )


def icbm_brain() -> Channels:
    """Return the template's brain, with its CSF, at 2 mm."""
    icbm, _ = _prepared_icbm()
    return Channels(icbm.grid, [icbm.volumes[2]])


def _fit_affine(
    fa: np.ndarray, md: np.ndarray, mask: np.ndarray, grid: Grid
) -> tuple[Pyramid, np.ndarray, float]:
    """Return the pyramid of both images, the affine, and the correlation of the white matter."""
    icbm, _ = _prepared_icbm()
    tissue, white, brain = icbm.volumes
    scan = Channels(grid, tissue_contrast(fa, md, mask))
    pyramid = Pyramid(scan, mask, Channels(icbm.grid, [tissue, white]), brain > 0.5)
    rotations = Rotation.from_euler("x", _PITCHES, degrees=True)
    matrix = pyramid.candidates(rotations, _LIFTS)[0]
    for resolution in (COARSE, MEDIUM):
        matrix = pyramid.refine(matrix, resolution)
    # Measure the match before the warp too, because a warp can make almost anything look right.
    level = pyramid.level(MEDIUM)
    return pyramid, matrix, _white_matter_correlation(level, matrix, None, Channels(grid, [mask]))


def register_to_template(
    s0: np.ndarray,
    fa: np.ndarray,
    md: np.ndarray,
    mask: np.ndarray,
    grid: Grid,
    template: np.ndarray,
    template_grid: Grid,
) -> Registration:
    """Align any brain to a skull-stripped template of any contrast, by twelve parameters.

    An animal may lie in the scanner in any orientation, so all 24 rotations of a cube are tried.

    Parameters
    ----------
    s0, fa, md : ndarray, shape (x, y, z)
        The unweighted signal, fractional anisotropy and mean diffusivity, in any units. A
        polynomial of them is fitted to the template's contrast.
    mask : ndarray of bool, shape (x, y, z)
        The brain.
    grid : Grid
        The grid of the maps.
    template : ndarray, shape (i, j, k)
        Zero or NaN outside the brain.
    template_grid : Grid
        The grid of the template.

    Returns
    -------
    Registration
        In mm, with no ``warp``. A poor match raises no error, so look at its ``failure``.
    """
    template = np.nan_to_num(template)
    background = _BACKGROUND_SHARE * np.percentile(template[template > 0], 90)
    brain = ndimage.binary_fill_holes(template > background)
    scaled = np.minimum(template / np.percentile(template[brain], _BRIGHTEST_PERCENTILE), 1)
    template_image = Channels(template_grid, [scaled])
    template_brain = Channels(template_grid, [brain])
    features = alignment.polynomial_features(np.array([s0[mask], fa[mask], md[mask]]), 2)
    points = grid.points()[:, mask]

    def match_contrast(matrix: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the scan in the template's contrast, and its correlation with the template."""
        positions = transform_points(matrix, points)
        in_brain = template_brain.at(positions)[0] > _WHOLLY_INSIDE
        target = template_image.at(positions)[0][in_brain]
        design = features[:, in_brain]
        image = np.zeros(mask.shape, np.float32)
        image[mask] = alignment.solve_scaled(design @ design.T, design @ target) @ features
        if not in_brain.any():
            return image, 0
        return image, alignment.correlation(image[mask][in_brain], target)

    # The outline of a brain is nearly symmetric, so its inside chooses among the best fits.
    outlines = Pyramid(Channels(grid, [mask]), mask, template_brain, brain)
    candidates = outlines.candidates(Rotation.create_group("O"), lifts=(0,))[:_CANDIDATES]
    matrix = max(candidates, key=lambda candidate: match_contrast(candidate)[1])
    for resolution in _AFFINE_SCHEDULE:
        image, _ = match_contrast(matrix)
        pyramid = Pyramid(Channels(grid, [image]), mask, template_image, brain)
        matrix = pyramid.refine(matrix, resolution)
    _, correlation = match_contrast(matrix)
    return assess_registration(
        matrix,
        None,
        mask,
        grid,
        template_brain,
        affine_correlation=correlation,
        correlation=correlation,
    )


@cache
def _prepared_icbm() -> tuple[Channels, Channels]:
    """Return the template's tissue, white matter and brain at 2 mm, and the warp's weights."""
    grid, probabilities = tissue_probabilities()
    grey, white, csf = np.moveaxis(probabilities, 3, 0)
    tissue = grey + white
    brain = tissue + csf > 0
    halved = _halve(Channels(grid, [tissue, white, brain]))
    return halved, _weights_outside_regions(halved.grid)


def _weights_outside_regions(grid: Grid) -> Channels:
    """Return a weight for each channel: 0 in and around the nine regions, and 1 elsewhere."""
    distances = distance_to_regions(grid.points(), max(_EXCLUSION_MARGINS) + _EXCLUSION_RAMP)
    weights = [np.ones(grid.shape, np.float32) for _ in _EXCLUSION_MARGINS]
    for region, distance in distances.items():
        margins = _SPECIAL_MARGINS.get(region, _EXCLUSION_MARGINS)
        for weight, margin in zip(weights, margins, strict=True):
            ramp = np.maximum(distance - margin, 0) / _EXCLUSION_RAMP
            np.minimum(weight, ramp, out=weight)
    return Channels(grid, [np.asfortranarray(weight) for weight in weights])


def _halve(channels: Channels) -> Channels:
    """Average blocks of 2 × 2 × 2 voxels, which is much quicker than blurring the 1 mm template."""
    nx, ny, nz = (length // 2 for length in channels.grid.shape)
    volumes = []
    for volume in channels.volumes:
        total = as_stored(volume)[: 2 * nz, : 2 * ny, : 2 * nx]
        total = total[::2] + total[1::2]
        total = total[:, ::2] + total[:, 1::2]
        total = total[..., ::2] + total[..., 1::2]
        volumes.append(total.T / 8)
    to_fine = alignment.about(np.zeros(3), 2 * np.eye(3), np.full(3, 0.5))
    return Channels(Grid((nx, ny, nz), channels.grid.affine @ to_fine), volumes)


def _white_matter_correlation(
    level: tuple[Channels, Channels], matrix: np.ndarray, warp: Channels | None, mask: Channels
) -> float:
    """Correlate the scan's white matter with the template's, away from the edge of the brain."""
    scan, template = level
    points = scan.grid.points()
    interior = ndimage.binary_erosion(mask.at(points)[0] > 0.5, iterations=2, border_value=1)
    if interior.sum() < _LEAST_VOXELS_TO_CORRELATE:
        return 0.0
    positions = Registration(matrix, warp, {}, None).to_template(points[:, interior])
    _, scan_white = scan.volumes
    _, template_white = template.at(positions)
    return alignment.correlation(scan_white[interior], template_white)
