"""The off-resonance field from a gradient-echo map (Jezzard and Balaban 1995)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hydiprep.numerics import shapes
from hydiprep.numerics.filters import smooth
from hydiprep.numerics.grid import Grid, transform_points
from hydiprep.numerics.sampling import inside, sample_linear, sample_nearest
from hydiprep.preproc.coregistration import Coregistration, coregister, outline_fit
from hydiprep.preproc.geometry import Geometry, resample
from hydiprep.preproc.noise.maps import fill_in

# What one turn of phase spans: in radians, degrees and milliradians, or in integers.
_TURNS = (1, 2, 2 * np.pi, 360, 4096, 2000 * np.pi, 8192, 65536)
_MOST_TURNS = 40  # 1,000 Hz over 30 ms between the echoes is 30 turns
_LEAST_MAGNITUDE = 0.3  # of the brain's median; the phase of darker voxels is mostly noise
# The length of the mean phasor of 27 neighbours. Noise gives 0.2, and a steep field over 0.7.
_LEAST_COHERENCE = 0.6
_NEAR_BRAIN = 0.06  # of the brain's length; a distorted mask may miss the brain by this much
_BLUR = 0.6  # voxels; a wider blur would flatten the field's peaks as well as its noise
_SURELY_ALIGNED = 0.2  # of the detail; a wrong position explains less
_FIT_TOLERANCE = 0.01  # of the detail that is explained; a field that loses more is not applied
# The search for the field's best size: the ratio of one trial to the next, and the trials each way.
_SCALE_STEP, _MOST_SCALE_STEPS = 1.3, 8
_LEAST_IMPROVEMENT = 0.005  # of the outline's detail; a field 1.7 times too large loses 0.016
_VISIBLE_SHIFT = 0.15  # voxels, RMS; a weaker field changes the fit too little to show a trend
_LEAST_WRAPS = 10  # pairs of neighbours; a few wild voxels do not make a map wrapped


class EchoField(NamedTuple):
    """The field in Hz on the series' grid, and the evidence for it.

    Attributes
    ----------
    field : ndarray, shape (x, y, z)
    fits : tuple of float
        The share of the magnitude's detail that the series explains: as it is, unwarped by the
        field, and unwarped the other way.
    covered : float
        The share of the brain that lies in the map's field of view.
    best_scale : float
        About how many times its size the field would have to be to fit best; 1 unless that is
        clearly better.
    """

    field: np.ndarray
    fits: tuple[float, float, float]
    covered: float
    best_scale: float = 1.0

    @property
    def harms(self) -> bool:
        return self.fits[1] < max(self.fits[0], self.fits[2]) - _FIT_TOLERANCE


def measured_voxels(values: np.ndarray) -> np.ndarray:
    """Return all but the zeros around a masked map, which are no field and no phase."""
    labels = ndimage.label(np.pad(values == 0, 1, constant_values=True))[0]
    return labels[1:-1, 1:-1, 1:-1] != labels[0, 0, 0]


def to_radians(phase: np.ndarray, stated_turn: float | None = None) -> np.ndarray:
    """Return a phase image in radians about zero, whatever units the scanner gave it.

    Stated units hold, unless they make the image span more turns than any head's field does.
    Converters call a scanner's integers radians, because BIDS asks for those.
    """
    low, high = float(phase.min()), float(phase.max())
    if stated_turn and high - low < _MOST_TURNS * stated_turn:
        return phase * np.float32(2 * np.pi / stated_turn)
    turn = next((turn for turn in _TURNS if 0.97 * turn < high - low < 1.005 * turn), None)
    if turn is None:  # a masked map need not go all the way round, and Siemens's is the usual one
        if max(-low, high) < 13:
            turn = 2 * np.pi
        elif low < 0:
            turn = 8192
        else:
            turn = 4096
    is_unsigned = low >= 0 and high > turn / 2
    # Radians from 0 to 2π are the phase itself. Unsigned integers start at −π.
    offset = turn / 2 if is_unsigned and turn >= 4096 else 0
    return (phase - offset) * np.float32(2 * np.pi / turn)


def field_from_echoes(
    values: np.ndarray,
    echo_spacing: float | None,
    magnitude: np.ndarray,
    own_grid: Grid,
    contrasts: np.ndarray,
    grid: Grid,
    mask: np.ndarray,
    phase: np.ndarray,
    measured: np.ndarray | None = None,
) -> EchoField:
    """Unwrap a gradient-echo map, extend it past the brain, and align it to the series.

    Parameters
    ----------
    values : ndarray, shape (i, j, k)
        The later echo's phase less the earlier one's, in radians; or the field in Hz.
    echo_spacing : float or None
        In seconds. None if ``values`` is a field.
    magnitude : ndarray, shape (i, j, k)
    own_grid : Grid
        Of those two.
    contrasts : ndarray, shape (x, y, z, n)
        Distorted images of the series, b0 first.
    grid : Grid
    mask : ndarray of bool, shape (x, y, z)
    phase : ndarray, shape (3,)
        The series' `phase_vector`.
    measured : ndarray of bool, shape (i, j, k), optional
        Where the map has data, if it is masked.

    Returns
    -------
    EchoField
    """

    # Unwarping would smear a mask that touches the image's end over what was never seen.
    in_view = mask.copy()
    np.moveaxis(in_view, np.abs(phase).argmax(), 0)[[0, -1]] = False

    def straightened(field: np.ndarray | None) -> tuple[list[np.ndarray], np.ndarray]:
        images = np.concatenate([contrasts, in_view[..., None]], axis=3, dtype=np.float32)
        count = images.shape[3]
        geometry = Geometry(
            grid, np.tile(np.eye(4), (count, 1, 1)), np.tile(phase, (count, 1)), field
        )
        *unwarped, brain = np.moveaxis(
            images if field is None else resample(images, geometry), 3, 0
        )
        return unwarped, brain > 0.3

    def align(field: np.ndarray | None, start: np.ndarray | None) -> Coregistration:
        unwarped, brain = straightened(field)
        return coregister(magnitude, own_grid, unwarped, grid, brain, start=start)

    def on_series(matrix: np.ndarray) -> tuple[np.ndarray, float]:
        voxels = own_grid.voxels_at(transform_points(matrix, grid.points()))
        return sample_linear(hertz, voxels), float(inside(voxels, own_grid.shape)[mask].mean())

    unwarped_by_none = align(None, None)
    # A strongly distorted b0 may not align at all. The headers of one session are then better.
    is_aligned = unwarped_by_none.explained > _SURELY_ALIGNED
    first = unwarped_by_none.matrix if is_aligned else np.eye(4)
    to_series = np.linalg.inv(first)
    voxels = grid.voxels_at(transform_points(to_series, own_grid.points()))
    brain, near = (
        sample_nearest(m, voxels)
        for m in (mask, shapes.surroundings(mask, grid.zooms, _NEAR_BRAIN))
    )
    if not brain.any():
        return EchoField(np.zeros(grid.shape, np.float32), (0, 0, 0), 0.0)
    if measured is not None and measured[brain].mean() > 0.5:  # else the zeros are the field itself
        near &= measured
    trusted = _largest_component(
        near & (magnitude > _LEAST_MAGNITUDE * np.median(magnitude[brain]))
    )
    hertz = _extended(_unwrapped(values, trusted, echo_spacing), trusted, magnitude)
    found = []
    for sign in (1, -1):  # the map is aligned twice, each time to a b0 that it has itself unwarped
        once = align(sign * on_series(first)[0], first if is_aligned else None).matrix
        found.append(align(sign * on_series(once)[0], once))
    sign, best = (1, found[0]) if found[0].explained >= found[1].explained else (-1, found[1])
    field, covered = on_series(best.matrix)
    shift = float(field[mask].std() * np.abs(phase).max())
    region, level = straightened(sign * field)[1], field[mask].mean()

    def fit_at(scale: float) -> float:
        # The field's mean only moves the head, and the alignment has allowed for that.
        unwarped = straightened(sign * (level + scale * (field - level)))[0]
        return outline_fit(magnitude, own_grid, unwarped, grid, region, best.matrix)

    scale = _best_scale(fit_at, shift)
    fits = unwarped_by_none.explained, found[0].explained, found[1].explained
    return EchoField(field, fits, covered, scale)


def field_without_magnitude(
    values: np.ndarray,
    echo_spacing: float | None,
    own_grid: Grid,
    grid: Grid,
    mask: np.ndarray,
    measured: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Return the field of a map that has no magnitude image, and the share of the brain in view.

    The headers place the map, and the smoothness of its phase shows where it has signal. The
    parameters are those of `field_from_echoes`.
    """
    near = shapes.surroundings(mask, grid.zooms, _NEAR_BRAIN)
    near = sample_nearest(near, grid.voxels_at(own_grid.points()))
    angles = values if echo_spacing else values * (2 * np.pi / max(float(np.ptp(values)), 1e-6))
    coherence = np.hypot(*(ndimage.uniform_filter(part(angles), 3) for part in (np.cos, np.sin)))
    has_signal = near & (coherence > _LEAST_COHERENCE)
    if (has_signal & measured).sum() > has_signal.sum() / 2:
        has_signal &= measured
    if not has_signal.any():
        return np.zeros(grid.shape, np.float32), 0.0
    trusted = _largest_component(has_signal)
    hertz = _extended(_unwrapped(values, trusted, echo_spacing), trusted, coherence)
    voxels = own_grid.voxels_at(grid.points())
    return sample_linear(hertz, voxels), float(inside(voxels, own_grid.shape)[mask].mean())


def _best_scale(fit_at: Callable[[float], float], shift: float) -> float:
    """Climb from the field's own size, whose RMS ``shift`` is in voxels, while the fit improves."""
    if not shift:
        return 1.0
    tried = {1.0: (fit := fit_at(1.0))}
    for first, step in (
        (max(_SCALE_STEP, _VISIBLE_SHIFT / shift), _SCALE_STEP),
        (1 / _SCALE_STEP, 1 / _SCALE_STEP),
    ):
        before = fit
        for scale in first * step ** np.arange(_MOST_SCALE_STEPS):
            tried[float(scale)] = now = fit_at(float(scale))
            if now <= before:
                break
            before = now
    best = max(tried, key=tried.__getitem__)
    # With a scalp in the magnitude, the right field can fit best one step smaller.
    is_far = abs(np.log(best)) > 1.5 * np.log(_SCALE_STEP)
    return best if is_far and tried[best] > fit + _LEAST_IMPROVEMENT else 1.0


def _largest_component(bright: np.ndarray) -> np.ndarray:
    """Cut off the scalp, whose fat has a phase of its own and would be unwrapped apart."""
    labels, count = ndimage.label(ndimage.binary_erosion(bright, border_value=1))
    if not count:
        return bright
    largest = labels == 1 + np.bincount(labels.ravel())[1:].argmax()
    return ndimage.binary_dilation(largest, iterations=2, mask=bright)


def _unwrapped(values: np.ndarray, trusted: np.ndarray, echo_spacing: float | None) -> np.ndarray:
    """Return the field in Hz. Scanners tune to the brain, so of all turns the nearest is taken."""
    if echo_spacing is None:
        # A scanner's own map in Hz may wrap too, and its range is then one turn.
        span = float(np.ptp(values[trusted])) if trusted.any() else 0.0
        inside_only = np.where(trusted, values, np.nan)
        jumps = sum(np.sum(np.abs(np.diff(inside_only, axis=k)) > 0.8 * span) for k in range(3))
        if jumps < _LEAST_WRAPS:
            return values
        values, echo_spacing = values * (2 * np.pi / span), 1 / span
    from skimage.restoration import unwrap_phase

    wrapped = np.ma.array(np.angle(np.exp(1j * values.astype(float))), mask=~trusted)
    turns = np.ma.filled(unwrap_phase(wrapped, rng=0), 0) / (2 * np.pi)
    return ((turns - np.round(np.median(turns[trusted]))) / echo_spacing).astype(np.float32)


def _extended(field: np.ndarray, trusted: np.ndarray, magnitude: np.ndarray) -> np.ndarray:
    """Return the field without wild voxels or much noise, and carried on beyond ``trusted``."""
    field = fill_in(field, trusted)
    median = ndimage.median_filter(field, 3)
    # At the edge, a voxel that is half bone or fat is far off its neighbours.
    departure = np.abs(field - median)
    wild = departure > 8 * np.median(departure[trusted]) + 0.3 * np.std(field[trusted])
    field = fill_in(np.where(wild, median, field), trusted)
    weights = np.where(trusted, np.minimum(magnitude / np.median(magnitude[trusted]), 1) ** 2, 0.01)
    weights = weights.astype(np.float32)
    inner = smooth(field * weights, _BLUR) / smooth(weights, _BLUR)
    outer = np.clip(ndimage.distance_transform_edt(~trusted) / 3, 0, 1).astype(np.float32)
    return (1 - outer) * inner + outer * smooth(field, 2.0)
