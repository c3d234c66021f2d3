"""Holding a distortion field against an image that has no distortion, and had no part in it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.anatomy.registration.templates import affine_match_to_icbm, unmet_requirement
from hydiprep.models import MODELS
from hydiprep.models.microstructure.tensor import quick_tensor
from hydiprep.numerics.grid import Grid
from hydiprep.preproc import brain_mask
from hydiprep.preproc.coregistration import LEAST_EXPLAINED, coregister
from hydiprep.preproc.geometry import Geometry, resample
from hydiprep.preproc.mask import mean_volume

# How much of the fit a field may cost. Right fields gain 0.16 to 0.18 against a T1w. A field fitted
# to contrast lost 0.03, and one of the wrong sign loses 0.2.
_ANATOMY_TOLERANCE = 0.01
# Heads differ from the template by more than most distortions. Right fields gain 0.005 to 0.03, and
# those of the wrong sign lose 0.013 to 0.017, so the template can show only a gross error.
_TEMPLATE_TOLERANCE = 0.01
_TOLERANCE_IF_CONFIRMED = 0.03  # or an unusual head could cost a scan its right correction
_LEAST_TEMPLATE_MATCH = 0.45  # as for a registration to count at all


class Testimony(NamedTuple):
    """How well the series fits a witness, without the field and with it."""

    witness: str
    before: float
    after: float
    tolerance: float

    @property
    def contradicts(self) -> bool:
        return self.after < self.before - self.tolerance


class Witnesses:
    """The fit of some volumes to the subject's anatomical image, or else to the template.

    Parameters
    ----------
    series : ndarray, shape (x, y, z, volumes)
        A b0 and some weighted volumes, all with one phase encoding.
    gradients : Gradients
    grid : Grid
    phase : ndarray, shape (3,)
        Their `phase_vector`.
    """

    def __init__(
        self, series: np.ndarray, gradients: Gradients, grid: Grid, phase: np.ndarray
    ) -> None:
        self._series = series
        self._gradients = gradients
        self._grid = grid
        self._phase = phase

    def anatomy(
        self, field: np.ndarray, name: str, image: np.ndarray, grid: Grid
    ) -> Testimony | None:
        """Return what a T1w or T2w says, or None if it cannot be aligned either way."""
        start = None

        def fit(series: np.ndarray, mask: np.ndarray) -> float:
            nonlocal start
            is_b0 = self._gradients.is_b0
            contrasts = [mean_volume(series, own) for own in (is_b0, ~is_b0) if own.any()]
            found = coregister(image, grid, contrasts, self._grid, mask, start=start)
            start = found.matrix if found.explained > LEAST_EXPLAINED else None
            return found.explained

        before, after = self._before_and_after(field, fit)
        is_aligned = max(before, after) > LEAST_EXPLAINED
        return Testimony(name, before, after, _ANATOMY_TOLERANCE) if is_aligned else None

    def template(self, field: np.ndarray, is_confirmed: bool) -> Testimony | None:
        """Return what the human template says, or None if the scan cannot be compared with it.

        A field ``is_confirmed`` if it brought the edges of two opposite b0s together.
        """
        tolerance = _TOLERANCE_IF_CONFIRMED if is_confirmed else _TEMPLATE_TOLERANCE
        if unmet_requirement(self._grid) or MODELS["tensor"].unmet_requirement(self._gradients):
            return None

        def fit(series: np.ndarray, mask: np.ndarray) -> float:
            fa, md = np.zeros((2, *mask.shape), np.float32)
            tensor = quick_tensor(series[mask], self._gradients)
            fa[mask], md[mask] = tensor["fa"], tensor["md"]
            return affine_match_to_icbm(fa, md, mask, self._grid).quality["AffineCorrelation"]

        before, after = self._before_and_after(field, fit)
        is_aligned = max(before, after) > _LEAST_TEMPLATE_MATCH
        return Testimony("the template", before, after, tolerance) if is_aligned else None

    def _before_and_after(
        self, field: np.ndarray, fit: Callable[[np.ndarray, np.ndarray], float]
    ) -> tuple[float, float]:
        count = len(self._gradients)
        still, phase = np.tile(np.eye(4), (count, 1, 1)), np.tile(self._phase, (count, 1))
        unwarped = resample(self._series, Geometry(self._grid, still, phase, field))
        before, after = (
            fit(series, brain_mask(series, self._gradients, self._grid.zooms))
            for series in (self._series, unwarped)
        )
        return before, after
