"""A field from two b0s as they really come: damaged, cut off, or of unknown polarity."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hydiprep.numerics import shapes
from hydiprep.numerics.filters import smooth
from hydiprep.numerics.grid import Grid
from hydiprep.numerics.sampling import sample_cubic
from hydiprep.preproc.distortion.field import estimate_field, move_onto
from hydiprep.preproc.geometry import Geometry, Probe, resample

_DAMAGED_SLICE = 0.12  # in logs; a smaller jump between slices' sums is put down to movement
_MOST_RESIDUAL = 0.9  # a field that leaves more of the two b0s' difference is not applied
# Of the difference after a rigid alignment. Opposite b0s keep about a third, and like ones 0.8.
_MOST_RESIDUAL_IF_OPPOSITE = 0.6
# A like b0 of half the readout time also differs by a distortion, but by a third of an opposite's.
_LEAST_FIELD_RATIO = 0.6
# Real pairs gain 0.17 to 0.19 in the correlation of their edges. A field of contrast lost 0.13.
_EDGE_TOLERANCE = 0.02
_EDGE_BLUR, _EDGE_WINDOW = 0.7, 2.0  # in voxels: against noise, and the extent of an edge
# Two b0s differ in contrast if the ratio of their quantiles has a larger range than this.
_QUANTILES, _LEAST_CONTRAST = np.linspace(0.15, 0.95, 9), 1.06
_LEAST_WARP = 0.15  # voxels, RMS; what an affine map would do may be motion or eddy currents


class PairField(NamedTuple):
    """A field, and the evidence for it.

    Attributes
    ----------
    field : ndarray, shape (x, y, z)
    images : ndarray, shape (x, y, z, 4)
        The forward and the reverse b0 before correction, then both after it.
    left : float
        The share of their difference that stays.
    covered : ndarray of bool, shape (x, y, z)
        Where both have data.
    mended : list of two arrays
        The slices of each that had lost signal.
    edges : tuple of float
        How well the edges of the two agree, without the field and with it.
    """

    field: np.ndarray
    images: np.ndarray
    left: float
    covered: np.ndarray
    mended: list[np.ndarray]
    edges: tuple[float, float]

    @property
    def follows_contrast(self) -> bool:
        """Whether it evens out the images' brightness at the cost of moving their edges apart."""
        return self.edges[1] < self.edges[0] - _EDGE_TOLERANCE

    def helps(self, mask: np.ndarray) -> bool:
        before, where = self.images[..., :2], mask & self.covered
        return self.left <= _MOST_RESIDUAL and not _differ_only_by_noise(before, where)


def field_from_pair(
    pair: list[np.ndarray],
    covered: np.ndarray,
    phase: np.ndarray,
    first: np.ndarray,
    grid: Grid,
    mask: np.ndarray,
    slice_axis: int,
) -> PairField:
    """Estimate the field where ``first`` has the head.

    Parameters
    ----------
    pair : list of two ndarray, shape (x, y, z)
        The forward and the reverse b0.
    covered : ndarray of bool, shape (x, y, z)
        Where both have data. Elsewhere the field is carried on smoothly.
    phase : ndarray, shape (2, 3)
        Their `phase_vector`s.
    first : ndarray, shape (x, y, z)
        A b0 of the series that is encoded as the forward one.
    grid : Grid
    mask : ndarray of bool, shape (x, y, z)
    slice_axis : int

    Returns
    -------
    PairField
    """
    region = shapes.surroundings(mask, grid.zooms, 0.08) & covered
    pair, mended = _even_out_slices(pair[0], pair[1], region, slice_axis)
    forward, reverse, seen = move_onto(
        first, [*pair, covered.astype(np.float32)], grid, mask & covered
    )
    covered = seen > 0.5
    where = mask & covered

    def fit(reverse: np.ndarray) -> PairField:
        field, motion = estimate_field(forward, reverse, grid, mask, *phase, covered=covered)
        before = np.stack(
            [forward, reverse * forward[region].sum() / reverse[region].sum()], axis=3
        )
        geometry = Geometry(grid, np.array([np.eye(4), motion]), phase, field)
        after = resample(before, geometry)
        left, edges = (
            _residual_share(before, after, where),
            _edge_agreement(before, geometry, where),
        )
        return PairField(
            field, np.concatenate([before, after], axis=3), left, covered, mended, edges
        )

    # Another echo or repetition time changes the contrast, which a field would otherwise imitate.
    matched = _with_contrast_of(forward, reverse, where)
    tried = [fit(image) for image in (reverse, matched) if image is not None]
    return min(tried, key=lambda found: np.std(np.diff(found.images[..., 2:][where])))


def _with_contrast_of(
    forward: np.ndarray, reverse: np.ndarray, where: np.ndarray
) -> np.ndarray | None:
    """Return the reverse b0 with the forward one's histogram, or None if it has that already."""
    wanted, found = (np.quantile(image[where], _QUANTILES) for image in (forward, reverse))
    ratios = wanted / np.maximum(found, 1e-30)
    if not found[0] > 0 or ratios.max() < _LEAST_CONTRAST * ratios.min():
        return None
    return (reverse * np.interp(reverse, found, ratios)).astype(np.float32)


def _edge_agreement(pair: np.ndarray, geometry: Geometry, where: np.ndarray) -> tuple[float, float]:
    """Return the local correlation of two b0s as they are, and once the field has moved them.

    Their brightness is not modulated, so only the places of their edges count.
    """
    assert isinstance(geometry.field, np.ndarray)
    voxels = np.indices(where.shape, np.float32).reshape(3, -1)
    # The field's mean only shifts the head, and so belongs to both cases.
    even = np.full_like(geometry.field, geometry.field[where].mean())
    agreements = []
    for field in (even, smooth(geometry.field, _EDGE_WINDOW)):
        probe, details = Probe(voxels, field), []
        for volume in range(2):
            points = probe.locate(replace(geometry, field=field), volume)
            moved = sample_cubic(smooth(pair[..., volume], _EDGE_BLUR), points).reshape(where.shape)
            details.append(moved - smooth(moved, _EDGE_WINDOW))
        one, other = details
        shared, *powers = (
            smooth(own, _EDGE_WINDOW)[where] for own in (one * other, one**2, other**2)
        )
        agreements.append(
            float(np.mean(shared / np.sqrt(np.prod(powers, axis=0, dtype=float) + 1e-30)))
        )
    return agreements[0], agreements[1]


def choose_opposites(
    tried: list[PairField], named: list[int | None], phase: np.ndarray, grid: Grid, mask: np.ndarray
) -> list[bool]:
    """Say which of several b0s oppose the forward one. ``named`` is 1 for one named as alike."""
    sizes = [
        float(found.field[mask].std())
        if sign != 1 and _are_opposite(found, phase, grid, mask)
        else 0
        for found, sign in zip(tried, named, strict=True)
    ]
    return [size > _LEAST_FIELD_RATIO * max(sizes) for size in sizes]


def _are_opposite(found: PairField, phase: np.ndarray, grid: Grid, mask: np.ndarray) -> bool:
    """Whether two b0s differ by a distortion, and not just by a movement or by noise."""
    where = mask & found.covered
    shift = found.field[where] * np.abs(phase).max()
    design = np.column_stack([np.argwhere(where), np.ones(len(shift))])
    if np.std(shift - design @ np.linalg.lstsq(design, shift)[0]) < _LEAST_WARP:
        return False
    forward, reverse = found.images[..., 0], found.images[..., 1]
    aligned = np.stack([forward, move_onto(forward, [reverse], grid, where)[0]], axis=3)
    before, after = (
        np.stack([smooth(image, 0.7) for image in np.moveaxis(pair, 3, 0)], axis=3)
        for pair in (aligned, found.images[..., 2:])
    )
    return found.helps(mask) and _residual_share(before, after, where) < _MOST_RESIDUAL_IF_OPPOSITE


def _residual_share(before: np.ndarray, after: np.ndarray, where: np.ndarray) -> float:
    return float(np.std(np.diff(after[where])) / max(np.std(np.diff(before[where])), 1e-30))


def _even_out_slices(
    forward: np.ndarray, reverse: np.ndarray, region: np.ndarray, slice_axis: int
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Brighten slices that lost signal in one of two b0s, which would pass for distortion.

    Distortion moves signal within a slice and keeps its sum, so the two images' sums must agree.
    Return both images, and the slices that were brightened in each.
    """
    others = tuple(axis for axis in range(3) if axis != slice_axis)
    sums = np.maximum([(image * region).sum(axis=others) for image in (forward, reverse)], 1e-30)
    judged = sums.max(axis=0) > sums.max() / 3
    change = np.log(sums[0] / sums[1])
    change = np.where(judged, change - np.median(change[judged]), 0)
    # Movement between the two changes the sums smoothly, and only damage makes them jump.
    if np.abs(np.diff(change[judged])).max(initial=0) < _DAMAGED_SLICE:
        change[:] = 0
    change[np.abs(change) < _DAMAGED_SLICE] = 0
    losses = np.maximum(-change, 0), np.maximum(change, 0)
    factors = (np.expand_dims(np.exp(loss), others).astype(np.float32) for loss in losses)
    images = [image * factor for image, factor in zip((forward, reverse), factors, strict=True)]
    return images, list(map(np.flatnonzero, losses))


def _differ_only_by_noise(pair: np.ndarray, mask: np.ndarray) -> bool:
    """Whether blurring takes as much from the difference of two images as it would from noise."""
    difference = pair[..., 1] - pair[..., 0]
    noise = np.random.default_rng(0).standard_normal(mask.shape, np.float32)
    kept, by_chance = (
        smooth(image, 1.0)[mask].std() / max(image[mask].std(), 1e-30)
        for image in (difference, noise)
    )
    return bool(kept < 1.3 * by_chance)
