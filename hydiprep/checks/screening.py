"""Screening the runs of a scan, before anything is divided out of them."""

from dataclasses import dataclass, field, replace

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.checks import decay
from hydiprep.checks.b0s import damaged_slices
from hydiprep.checks.background import drifting_background
from hydiprep.checks.origins import Origins, numbered
from hydiprep.checks.steps import without_movements
from hydiprep.checks.tables import reconcile_tables
from hydiprep.checks.traces import trace_images
from hydiprep.checks.values import clipping
from hydiprep.errors import InputError
from hydiprep.findings import (
    Finding,
    finding,
)
from hydiprep.models import MODELS
from hydiprep.numerics.grid import Grid
from hydiprep.preproc.intensity.brightness import explain_brightness
from hydiprep.preproc.intensity.levels import measure_levels
from hydiprep.preproc.intensity.merge import scales_from

_BLANK = 0.02  # of the usual volume's mean; the noise alone is above that
_MOST_NAMED = 4  # reasons, before the rest are listed in one sentence


@dataclass(eq=False)
class Screening:
    """A series as the screening leaves it. Each method drops or mends in place.

    Attributes
    ----------
    series : ndarray, shape (x, y, z, volumes)
        Finite values, in Fortran order.
    gradients : Gradients
    origins : Origins
    findings : list of Finding
    dropped : list of dict
        The ``Image``, the ``Volume`` and the ``Reason`` of each volume that was dropped.
    lost_slices : list of int
        Where every b0 is damaged, so that no map can be made.
    kept : ndarray, shape (volumes,)
        Where each volume stood before any was dropped.
    """

    series: np.ndarray
    gradients: Gradients
    origins: Origins
    findings: list[Finding] = field(default_factory=list)
    dropped: list[dict[str, object]] = field(default_factory=list)
    lost_slices: list[int] = field(default_factory=list)
    kept: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.kept = np.arange(len(self.gradients))

    def drop_blank_volumes(self) -> None:
        volumes = np.moveaxis(self.series, 3, 0)
        means = np.array([np.abs(volume).mean() for volume in volumes])
        blank = (means == 0) | self.gradients.is_b0 & (means < _BLANK * np.median(means))
        if not blank.all():
            self._drop(dict.fromkeys(np.flatnonzero(blank).tolist(), "is blank."))

    def drop_copies(self) -> None:
        """A volume that is stored twice has no noise of its own, which defeats denoising."""
        bvals, bvecs, is_b0 = self.gradients.bvals, self.gradients.bvecs, self.gradients.is_b0
        alike = np.isclose(bvals, bvals[:, None]) & np.isclose(np.abs(bvecs @ bvecs.T), 1)
        alike |= is_b0 & is_b0[:, None]
        volumes = np.moveaxis(self.series, 3, 0)
        sums = np.array([volume.sum() for volume in volumes])
        reasons: dict[int, str] = {}
        for first, later in np.argwhere(np.triu(alike & (sums == sums[:, None]), 1)).tolist():
            if later not in reasons and np.array_equal(volumes[first], volumes[later]):
                reasons[later] = f"is a copy of {self.origins.name([first])}."
        self._drop(reasons)

    def level_gains(self, grid: Grid, mask: np.ndarray, slice_axis: int, drift: bool) -> np.ndarray:
        """Drop damaged b0s and volumes that contradict their b. Divide out and return the gains."""
        gradients, origins = self.gradients, self.origins
        damage = damaged_slices(self.series, gradients, origins.runs, mask, slice_axis)
        # The sound slices of a damaged b0 still show the gain of its run.
        intact = mask.copy()
        np.moveaxis(intact, slice_axis, 0)[[k for own in damage.values() for k in own]] = False
        mask = intact if intact.sum() > mask.sum() / 5 else mask
        levels = measure_levels(self.series, gradients, mask, slice_axis)
        levels = levels._replace(air=None) if damage else levels
        found = explain_brightness(levels, gradients, origins.runs)
        found = without_movements(found, self.series, gradients, origins.runs, grid, mask)
        bad = decay.stray_volumes(levels, gradients)
        bad |= decay.bad_volumes(found, levels, gradients, origins)
        gains = decay.judge_gains(found, levels, gradients, origins, drift)
        sound = ~np.isin(np.arange(len(gradients)), list(bad))
        bad |= trace_images(self.series, gradients, origins.runs, sound, mask)
        sound[list(bad)] = False
        scales = scales_from(found, self.series, gradients, mask, origins.runs, sound, drift)[sound]
        if (gradients.is_b0 & sound).any() and (~gradients.is_b0 & sound).any():
            left = levels.corrected(sound, scales)
            parts = gradients.select(sound), origins.select(sound)
            gains += decay.judge_shells(left, *parts, found.anisotropy)
            steady = [
                run for run in np.unique(parts[1].runs) if not np.ptp(scales[parts[1].runs == run])
            ]
            if not gains:
                gains = drifting_background(left, parts[1], steady)
        bad |= self._b0s_to_drop(damage, bad)
        scales = scales[~np.isin(np.flatnonzero(sound), list(bad))]
        self._drop(bad)
        self.findings += gains
        self.series /= scales.astype(np.float32)
        return scales

    def look_for_clipping(self, mask: np.ndarray) -> None:
        b0, weighted = (np.argmax(own) for own in (self.gradients.is_b0, ~self.gradients.is_b0))
        name = self.origins.images[self.origins.runs[b0]].name
        self.findings += clipping(
            self.series[..., b0][mask], self.series[..., weighted][mask], name
        )

    def reconcile_tables(self, grid: Grid, mask: np.ndarray, fix: bool) -> bool:
        """Hold each run's directions against the others'. Return whether any were corrected."""
        bvecs, findings = reconcile_tables(
            self.series, self.gradients, self.origins, grid, mask, fix
        )
        self.gradients = replace(self.gradients, bvecs=bvecs)
        self.findings += findings
        return any(found.code == "run-axes-corrected" for found in findings)

    def _b0s_to_drop(self, damage: dict[int, list[int]], bad: dict[int, str]) -> dict[int, str]:
        """Return the damaged b0s; but if no other is left, keep the best and give up its slices."""
        left = set(np.flatnonzero(self.gradients.is_b0).tolist()) - set(bad)
        if left and left <= set(damage):
            least = min(sorted(left), key=lambda b0: len(damage[b0]))
            self.lost_slices = damage.pop(least)
            volume, slices = self.origins.name([least]), numbered("slice", self.lost_slices)
            self.findings.append(finding("b0-slices-lost", volume=volume, slices=slices))
        return {b0: f"is a b0 with damage in {numbered('slice', k)}." for b0, k in damage.items()}

    def _drop(self, reasons: dict[int, str]) -> None:
        if not reasons:
            return
        origins, order = self.origins, sorted(reasons)
        keep = np.delete(np.arange(len(self.gradients)), order)
        self._require_enough(keep, reasons)
        self.findings += [
            finding("volume-dropped", volumes=origins.name([volume]), reason=reasons[volume])
            for volume in order[:_MOST_NAMED]
        ]
        if rest := order[_MOST_NAMED:]:
            self.findings.append(finding("more-volumes-dropped", volumes=origins.name(rest)))
        self.dropped += [
            {
                "Image": origins.images[origins.runs[volume]].name,
                "Volume": int(origins.volumes[volume]),
                "Reason": f"It {reasons[volume]}",
            }
            for volume in order
        ]
        for target, source in enumerate(keep):
            if target != source:
                self.series[..., target] = self.series[..., source]
        self.series, self.kept = self.series[..., : len(keep)], self.kept[keep]
        self.gradients, self.origins = self.gradients.select(keep), origins.select(keep)

    def _require_enough(self, keep: np.ndarray, reasons: dict[int, str]) -> None:
        left, no_tensor = self.gradients.select(keep), MODELS["tensor"].unmet_requirement
        if not left.is_b0.any():
            volume = next(volume for volume in reasons if self.gradients.is_b0[volume])
            lack = "no b0"
        elif not left.clusters or (no_tensor(left) and not no_tensor(self.gradients)):
            volume, lack = min(reasons), "too few directions"
        else:
            return
        raise InputError(
            self.origins.images[self.origins.runs[volume]],
            f"volume {self.origins.volumes[volume]} (counting from 0) {reasons[volume]} That leaves"
            f" {lack}. Check the image and its b-values.",
        )
