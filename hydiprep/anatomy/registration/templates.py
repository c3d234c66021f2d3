"""Registration of a scan to a template, from the diffusion data alone."""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from hydiprep.anatomy.labels.regions import distance_to_regions
from hydiprep.anatomy.registration.affine import AffineFit, Channels
from hydiprep.anatomy.registration.demons import refine_warp
from hydiprep.anatomy.registration.icbm import tissue_probabilities
from hydiprep.numerics import alignment, shapes
from hydiprep.numerics.blocks import parallel_map
from hydiprep.numerics.filters import as_stored
from hydiprep.numerics.grid import Grid, transform_points

# A thinner slab is not registered. The depth is a share of the field of view's width.
_LEAST_SLICES, _LEAST_DEPTH = 8, 0.15
# A registration fails under this overlap of the brains, under this correlation before the warp, or
# if it stretches one axis over this many times as much as another.
_LEAST_DICE, _LEAST_CORRELATION, _MOST_STRAIN = 0.8, 0.45, 1.5
# In mm around each region, for the channels of tissue and of white matter. They cover the blur of
# the coarsest warp and a lesion that spills over. The first is narrower so as to keep the
# ventricles' walls, which place the callosum and the caudate.
_EXCLUSION_MARGINS, _EXCLUSION_RAMP = (3.0, 6.0), 2.0
# The genu is thin, and moves most with the ventricles' size and with distortion. Its FA shows that
# it is misplaced unless the white matter close by is seen.
_OWN_MARGINS = {"CCg": (3.0, 3.0)}


@dataclass(frozen=True, eq=False)
class Registration:
    """The mapping between a scan and a template, and how well they match.

    A point x of the scan lies at ``matrix @ (x + warp(x))`` in the template.

    Parameters
    ----------
    matrix : ndarray, shape (4, 4)
        The affine, from the scan's world mm to the template's.
    warp : Channels or None
        Three volumes in the scan's space: the displacement along world x, y and z, in mm. None if
        there is only the affine.
    quality : dict of str to float
        ``Dice`` is the overlap of the two brains within the field of view. ``AffineCorrelation``
        and ``Correlation`` are those of the images inside the brain, before and after the warp.
    failure : str or None
        Why the registration failed. If there is a reason, do not use the result.

    Examples
    --------
    >>> registration = Registration(np.diag([2.0, 2.0, 2.0, 1.0]), None, {}, None)
    >>> registration.to_template(np.array([1.0, 2.0, 3.0])).tolist()
    [2.0, 4.0, 6.0]
    >>> registration.from_template(np.array([2.0, 4.0, 6.0])).tolist()
    [1.0, 2.0, 3.0]
    """

    matrix: np.ndarray
    warp: Channels | None
    quality: dict[str, float]
    failure: str | None

    def to_template(self, points: np.ndarray) -> np.ndarray:
        """Return where points of the scan lie in the template. Both are (3, ...), in world mm."""
        return transform_points(self.matrix, points + self.warp.at(points) if self.warp else points)

    def from_template(self, points: np.ndarray) -> np.ndarray:
        """Return where points of the template lie in the scan. Both are (3, ...), in world mm."""
        goal = transform_points(np.linalg.inv(self.matrix), points)
        if (warp := self.warp) is None:
            return goal

        def invert(part: np.ndarray) -> np.ndarray:
            found = part
            for _ in range(16):
                found = found + 0.6 * (part - warp.at(found) - found)
            return found

        parts = np.array_split(goal.reshape(3, -1), 1 + goal.size // 100_000, axis=1)
        return np.hstack(parallel_map(invert, parts)).reshape(goal.shape)


def unmet_requirement(grid: Grid) -> str | None:
    extent = grid.zooms * grid.shape
    if (
        min(grid.shape) < _LEAST_SLICES
        or extent.min() < _LEAST_DEPTH * extent.max()
        or max(grid.shape) < 24
    ):
        return f"{' × '.join(map(str, grid.shape))} voxels are too thin a slab to register"
    return None


def tissue_contrast(fa: np.ndarray, md: np.ndarray, mask: np.ndarray) -> list[np.ndarray]:
    """Return rough shares of tissue and of white matter, by the brain's own spread of MD and FA."""
    tissue = mask * (1 - np.clip((md / max(np.median(md[mask]), 1e-12) - 1.15) / 1.3, 0, 1))
    low, high = np.percentile(fa[mask & (tissue > 0.8)], [25, 80])
    return [tissue, tissue * np.clip((fa - low) / max(high - low, 1e-6), 0, 1)]


def register_to_icbm(fa: np.ndarray, md: np.ndarray, mask: np.ndarray, grid: Grid) -> Registration:
    """Align a human brain, whole or in part, to ICBM 2009a: affinely, then non-linearly.

    The warp does not look inside the nine regions, so that a lesion cannot push one aside.

    Parameters
    ----------
    fa, md : ndarray, shape (x, y, z)
        Fractional anisotropy, and mean diffusivity in any unit.
    mask : ndarray of bool, shape (x, y, z)
        The brain.
    grid : Grid
        That of the maps.

    Returns
    -------
    Registration
        To MNI152NLin2009aSym, in mm. A poor match raises no error, so look at its ``failure``.
    """
    halved, trust = _prepared_icbm()
    *channels, brain = halved.volumes
    subject = Channels(grid, tissue_contrast(fa, md, mask))
    template = Channels(halved.grid, channels)
    turns = Rotation.from_euler("x", [[-20], [0], [20]], degrees=True)
    pyramid = _Pyramid(subject, mask, template, brain > 0.5)
    matrix = pyramid.align(turns, lifts=(-0.1, 0, 0.1, 0.2))
    # Judged before the warp, which could make almost anything look right.
    affine_fit = _correlation(pyramid.level(1 / 45), matrix, None, Channels(grid, [mask]))
    warp = None
    for share, iterations in ((1 / 30, 20), (1 / 45, 25), (1 / 70, 20)):
        warp = refine_warp(*pyramid.level(share), matrix, warp, iterations, trust)
    fit = _correlation(pyramid.level(1 / 70), matrix, warp, Channels(grid, [mask]))
    return _judge(matrix, warp, mask, grid, Channels(halved.grid, [brain]), affine_fit, fit)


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

    An animal may lie in the scanner in any orientation, so all 24 right-angle turns are tried.

    Parameters
    ----------
    s0, fa, md : ndarray, shape (x, y, z)
        The unweighted signal, fractional anisotropy and mean diffusivity, in any units. A
        polynomial of them is fitted to the template's contrast.
    mask : ndarray of bool, shape (x, y, z)
        The brain.
    grid : Grid
        That of the maps.
    template : ndarray, shape (i, j, k)
        Zero or NaN outside the brain.
    template_grid : Grid
        That of the template.

    Returns
    -------
    Registration
        In mm, with no ``warp``. A poor match raises no error, so look at its ``failure``.
    """
    template = np.nan_to_num(template)
    brain = ndimage.binary_fill_holes(template > 0.05 * np.percentile(template[template > 0], 90))
    scaled = np.minimum(template / np.percentile(template[brain], 98), 1)
    outlines = _Pyramid(Channels(grid, [mask]), mask, Channels(template_grid, [brain]), brain)
    features = alignment.polynomial_features(np.array([s0[mask], fa[mask], md[mask]]), 2)
    points = grid.points()[:, mask]

    def mimic(matrix: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the scan in the template's contrast, and how well that explains the template."""
        found = Channels(template_grid, [scaled]).at(transform_points(matrix, points))[0]
        inner = Channels(template_grid, [brain]).at(transform_points(matrix, points))[0] > 0.99
        used = features[:, inner]
        image = np.zeros(mask.shape, np.float32)
        image[mask] = alignment.solve_scaled(used @ used.T, used @ found[inner]) @ features
        return image, alignment.correlation(image[mask][inner], found[inner]) if inner.any() else 0

    # Outlines are nearly symmetric, so the inside decides between the best of them.
    candidates = outlines.candidates(Rotation.create_group("O"), lifts=(0,))[:6]
    matrix = max(candidates, key=lambda candidate: mimic(candidate)[1])
    for share in (1 / 25, 1 / 45, 1 / 45, 1 / 70):
        alike = _Pyramid(
            Channels(grid, [mimic(matrix)[0]]), mask, Channels(template_grid, [scaled]), brain
        )
        matrix = AffineFit(*alike.level(share)).refine(matrix, 10)[0]
    fit = mimic(matrix)[1]
    return _judge(matrix, None, mask, grid, Channels(template_grid, [brain]), fit, fit)


@cache
def _prepared_icbm() -> tuple[Channels, Channels]:
    """Return its tissue, white matter and brain at 2 mm; and where the warp may look."""
    grid, tissues = tissue_probabilities()
    tissue = tissues[..., 0] + tissues[..., 1]
    halved = _halve(Channels(grid, [tissue, tissues[..., 1], tissue + tissues[..., 2] > 0]))
    return halved, _away_from_regions(halved.grid)


def _away_from_regions(grid: Grid) -> Channels:
    """Return, for each channel, 0 in and around the nine regions, and 1 elsewhere."""
    distances = distance_to_regions(grid.points(), max(_EXCLUSION_MARGINS) + _EXCLUSION_RAMP)
    trust = [np.ones(grid.shape, np.float32) for _ in _EXCLUSION_MARGINS]
    for region, distance in distances.items():
        for volume, margin in zip(trust, _OWN_MARGINS.get(region, _EXCLUSION_MARGINS), strict=True):
            np.minimum(volume, np.maximum(distance - margin, 0) / _EXCLUSION_RAMP, out=volume)
    return Channels(grid, [np.asfortranarray(volume) for volume in trust])


def _halve(channels: Channels) -> Channels:
    """Average blocks of 2 × 2 × 2 voxels, which is much quicker than blurring the 1 mm template."""
    shape = tuple(length // 2 for length in channels.grid.shape)
    volumes = []
    for volume in channels.volumes:
        total = as_stored(volume)[tuple(slice(2 * n) for n in shape[::-1])]
        total = total[::2] + total[1::2]
        total = total[:, ::2] + total[:, 1::2]
        volumes.append((total[..., ::2] + total[..., 1::2]).T / 8)
    to_fine = alignment.about(np.zeros(3), 2 * np.eye(3), np.full(3, 0.5))
    return Channels(Grid(shape, channels.grid.affine @ to_fine), volumes)


class _Pyramid:
    """A scan and a template at resolutions that are shares of each brain's own length."""

    def __init__(
        self, subject: Channels, mask: np.ndarray, template: Channels, brain: np.ndarray
    ) -> None:
        self._images, self._masks = (subject, template), (mask, brain)
        pairs = list(zip(self._images, self._masks, strict=True))
        self._lengths = [shapes.brain_length(m, image.grid.zooms) for image, m in pairs]
        self._centres = [
            transform_points(image.grid.affine, np.argwhere(m).mean(axis=0)) for image, m in pairs
        ]
        self._box = shapes.bounding_box(shapes.surroundings(mask, subject.grid.zooms, 0.06))
        self._levels: dict[float, tuple[Channels, Channels]] = {}

    def level(self, share: float) -> tuple[Channels, Channels]:
        if share not in self._levels:
            subject, template = self._images
            own, other = (share * length for length in self._lengths)
            self._levels[share] = subject.coarsened(own, self._box), template.coarsened(other)
        return self._levels[share]

    def candidates(self, turns: Rotation, lifts: tuple[float, ...]) -> list[np.ndarray]:
        """Refine each start roughly, and list the results from the best down.

        ``lifts`` try the scan's centre above or below the template's, for slabs.
        """
        fit, (own, other) = AffineFit(*self.level(1 / 18)), self._lengths
        centre, goal = self._centres
        starts = [
            alignment.about(centre, turn * other / own, goal - centre + [0, 0, lift * other])
            for turn, lift in product(turns.as_matrix(), lifts)
        ]
        results = parallel_map(lambda start: fit.refine(start, 12), starts)
        return [matrix for matrix, _ in sorted(results, key=lambda result: -result[1])]

    def align(self, turns: Rotation, lifts: tuple[float, ...]) -> np.ndarray:
        matrix = self.candidates(turns, lifts)[0]
        for share in (1 / 30, 1 / 45):
            matrix = AffineFit(*self.level(share)).refine(matrix, 10)[0]
        return matrix


def _correlation(
    level: tuple[Channels, Channels], matrix: np.ndarray, warp: Channels | None, mask: Channels
) -> float:
    """Correlate white matter with white matter, well inside the brain."""
    subject, template = level
    points = subject.grid.points()
    inner = ndimage.binary_erosion(mask.at(points)[0] > 0.5, iterations=2, border_value=1)
    found = template.at(Registration(matrix, warp, {}, None).to_template(points[:, inner]))
    return alignment.correlation(subject.volumes[1][inner], found[1]) if inner.sum() > 10 else 0.0


def _judge(
    matrix: np.ndarray,
    warp: Channels | None,
    mask: np.ndarray,
    grid: Grid,
    brain: Channels,
    affine_fit: float,
    fit: float,
) -> Registration:
    covered = brain.at(Registration(matrix, warp, {}, None).to_template(grid.points()))[0] > 0.5
    dice = float(2 * np.sum(covered & mask) / (covered.sum() + mask.sum()))
    stretches = np.linalg.svd(matrix[:3, :3], compute_uv=False)
    failure = None
    if dice < _LEAST_DICE:
        failure = f"the brain overlaps the template's by a Dice of only {dice:.2f}"
    elif affine_fit < _LEAST_CORRELATION:
        failure = f"its inside correlates with the template's by only {affine_fit:.2f}"
    elif np.linalg.det(matrix) < 0:
        failure = "the fit mirrors the brain"
    elif stretches[0] > _MOST_STRAIN * stretches[2]:
        ratio = stretches[0] / stretches[2]
        failure = f"the fit stretches one axis {ratio:.1f} times as much as another"
    quality = {"Dice": dice, "AffineCorrelation": affine_fit, "Correlation": fit}
    return Registration(matrix, warp, quality, failure)
