"""Screening the raw runs of a scan: dropping faulty volumes, and dividing out changes of gain."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.checks import decay
from hydiprep.checks.b0s import damaged_slices
from hydiprep.checks.background import drifting_background
from hydiprep.checks.origins import Origins, numbered
from hydiprep.checks.padding import padded_voxels
from hydiprep.checks.steps import without_movements
from hydiprep.checks.tables import reconcile_tables
from hydiprep.checks.traces import trace_images
from hydiprep.checks.values import clipping
from hydiprep.errors import InputError
from hydiprep.findings import Finding, finding
from hydiprep.models import MODELS
from hydiprep.numerics.grid import Grid
from hydiprep.preproc.intensity.brightness import explain_brightness
from hydiprep.preproc.intensity.levels import Levels, measure_levels
from hydiprep.preproc.intensity.merge import scales_from
from hydiprep.preproc.intensity.run_gains import match_gain_profiles

_BLANK = 0.02  # of the usual volume's mean; noise alone is brighter than that
_MOST_NAMED = 4  # dropped volumes that get a warning each; the rest share one
_MASK_OVER_INTACT = 5  # damaged slices are left out only if over a fifth of the mask remains


@dataclass(eq=False)
class Screening:
    """A series that is being screened. Each method drops or corrects volumes in place.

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
        The slices in which every b0 is damaged, so that no map can be made there.
    kept : ndarray, shape (volumes,)
        The index that each volume had before any was dropped.
    padding : ndarray of bool, shape (x, y, z)
        The voxels that some volume has no signal for, because the head had left the view.
    """

    series: np.ndarray
    gradients: Gradients
    origins: Origins
    findings: list[Finding] = field(default_factory=list)
    dropped: list[dict[str, object]] = field(default_factory=list)
    lost_slices: list[int] = field(default_factory=list)
    kept: np.ndarray = field(init=False)
    padding: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.kept = np.arange(len(self.gradients))
        self.padding = np.zeros(self.series.shape[:3], bool)

    def drop_blank_volumes(self) -> None:
        """Drop the volumes that are all zero, and the b0s that are darker than noise."""
        volumes = np.moveaxis(self.series, 3, 0)
        means = np.array([np.abs(volume).mean() for volume in volumes])
        is_dark_b0 = self.gradients.is_b0 & (means < _BLANK * np.median(means))
        is_blank = (means == 0) | is_dark_b0
        if not is_blank.all():
            self._drop(dict.fromkeys(np.flatnonzero(is_blank).tolist(), "is blank."))

    def drop_copies(self) -> None:
        """Drop exact copies. They have no noise of their own, which defeats denoising."""
        bvals, bvecs, is_b0 = self.gradients.bvals, self.gradients.bvecs, self.gradients.is_b0
        same_encoding = np.isclose(bvals, bvals[:, None]) & np.isclose(np.abs(bvecs @ bvecs.T), 1)
        same_encoding |= is_b0 & is_b0[:, None]
        # Sums are cheap to compare, so only volumes with equal sums are compared in full.
        volumes = np.moveaxis(self.series, 3, 0)
        sums = np.array([volume.sum() for volume in volumes])
        may_be_copy = np.triu(same_encoding & (sums == sums[:, None]), 1)
        reasons: dict[int, str] = {}
        for first, later in np.argwhere(may_be_copy).tolist():
            if later not in reasons and np.array_equal(volumes[first], volumes[later]):
                reasons[later] = f"is a copy of {self.origins.name([first])}."
        self._drop(reasons)

    def level_gains(self, grid: Grid, mask: np.ndarray, slice_axis: int, drift: bool) -> np.ndarray:
        """Drop damaged b0s and volumes that contradict their b, and divide out changes of gain.

        Returns
        -------
        ndarray, shape (volumes,)
            The gain that was divided out of each volume that is kept.
        """
        series, gradients, origins = self.series, self.gradients, self.origins
        if (mask & ~self.padding).sum() > mask.sum() / _MASK_OVER_INTACT:
            mask = mask & ~self.padding  # It would pass for a fall in the gain.
        damage = damaged_slices(series, gradients, origins.runs, mask, slice_axis)
        mask = _without_damage(mask, damage, slice_axis)
        levels = measure_levels(series, gradients, mask, slice_axis)
        if damage:  # the damage may have darkened the background too
            levels = levels._replace(air=None)
        brightness = explain_brightness(levels, gradients, origins.runs)
        brightness = without_movements(brightness, series, gradients, origins.runs, grid, mask)

        to_drop = decay.stray_volumes(levels, gradients)
        to_drop |= decay.bad_volumes(brightness, levels, gradients, origins)
        findings = decay.judge_gains(brightness, levels, gradients, origins, drift)
        is_sound = ~np.isin(np.arange(len(gradients)), list(to_drop))
        to_drop |= trace_images(series, gradients, origins.runs, is_sound, mask)
        is_sound[list(to_drop)] = False

        scales = scales_from(brightness, series, gradients, mask, origins.runs, is_sound, drift)
        if (gradients.is_b0 & is_sound).any() and (~gradients.is_b0 & is_sound).any():
            corrected = levels.corrected(is_sound, scales[is_sound])
            sound_origins = origins.select(is_sound)
            findings += decay.judge_shells(
                corrected, gradients.select(is_sound), sound_origins, brightness.anisotropy
            )
            if not findings:
                findings = _judge_steady_runs(corrected, sound_origins, scales[is_sound])

        # Damaged b0s go last, because their undamaged slices still show the gain of their run.
        to_drop |= self._b0s_to_drop(damage, to_drop)
        scales = np.delete(scales, sorted(to_drop))
        self._drop(to_drop)
        self.findings += findings
        self.series /= scales.astype(np.float32)
        return scales

    def look_for_clipping(self, mask: np.ndarray) -> None:
        """Warn if the first b0 is clipped at its highest value."""
        first_b0 = np.argmax(self.gradients.is_b0)
        first_weighted = np.argmax(~self.gradients.is_b0)
        b0 = self.series[..., first_b0][mask]
        weighted = self.series[..., first_weighted][mask]
        name = self.origins.images[self.origins.runs[first_b0]].name
        self.findings += clipping(b0, weighted, name)

    def look_for_padding(self, mask: np.ndarray) -> None:
        """Find the voxels in which zeros stand for signal that was out of view."""
        self.padding = padded_voxels(self.series, self.gradients, mask)
        if self.padding.any():
            share = self.padding.sum() / mask.sum()
            self.findings.append(finding("zeros-at-the-edge", share=share))

    def match_gain_profiles(
        self, mask: np.ndarray, zooms: np.ndarray, phase: Any = None, fields: Any = None
    ) -> None:
        """Give every run the gain profile of one. ``phase`` is that of the volumes as given."""
        phase = None if phase is None else np.array(phase)[self.kept]
        names = [image.name for image in self.origins.images]
        for run, target, span in match_gain_profiles(
            self.series, self.gradients, self.origins.runs, mask, zooms, phase, fields
        ):
            self.findings.append(
                finding("run-gain-matched", file=names[run], other=names[target], span=span)
            )

    def reconcile_tables(self, grid: Grid, mask: np.ndarray, fix: bool) -> bool:
        """Compare the gradient axes of the runs. Return whether any were corrected."""
        bvecs, findings = reconcile_tables(
            self.series, self.gradients, self.origins, grid, mask, fix
        )
        self.gradients = replace(self.gradients, bvecs=bvecs)
        self.findings += findings
        return any(found.code == "run-axes-corrected" for found in findings)

    def _b0s_to_drop(self, damage: dict[int, list[int]], bad: dict[int, str]) -> dict[int, str]:
        """Return the damaged b0s, each with the reason to drop it.

        If that would leave no b0, the least damaged one is kept and its bad slices are given up.
        """
        remaining = set(np.flatnonzero(self.gradients.is_b0).tolist()) - set(bad)
        if remaining and remaining <= set(damage):
            best = min(sorted(remaining), key=lambda b0: len(damage[b0]))
            self.lost_slices = damage.pop(best)
            volume = self.origins.name([best])
            slices = numbered("slice", self.lost_slices)
            self.findings.append(finding("b0-slices-lost", volume=volume, slices=slices))
        reasons = {}
        for b0, slice_numbers in damage.items():
            reasons[b0] = f"is a b0 with damage in {numbered('slice', slice_numbers)}."
        return reasons

    def _drop(self, reasons: dict[int, str]) -> None:
        """Remove volumes from the series, and record why."""
        if not reasons:
            return
        keep = np.delete(np.arange(len(self.gradients)), sorted(reasons))
        self._require_enough(keep, reasons)
        self._record_dropped(reasons)
        # Move the volumes forward in place, since a second series may not fit in memory.
        for target, source in enumerate(keep):
            if target != source:
                self.series[..., target] = self.series[..., source]
        self.series = self.series[..., : len(keep)]
        self.kept = self.kept[keep]
        self.gradients = self.gradients.select(keep)
        self.origins = self.origins.select(keep)

    def _record_dropped(self, reasons: dict[int, str]) -> None:
        origins = self.origins
        volumes = sorted(reasons)
        for volume in volumes[:_MOST_NAMED]:
            name = origins.name([volume])
            self.findings.append(finding("volume-dropped", volumes=name, reason=reasons[volume]))
        if len(volumes) > _MOST_NAMED:
            others = origins.name(volumes[_MOST_NAMED:])
            self.findings.append(finding("more-volumes-dropped", volumes=others))
        for volume in volumes:
            self.dropped.append(
                {
                    "Image": origins.images[origins.runs[volume]].name,
                    "Volume": int(origins.volumes[volume]),
                    "Reason": f"It {reasons[volume]}",
                }
            )

    def _require_enough(self, keep: np.ndarray, reasons: dict[int, str]) -> None:
        """Raise `InputError` if the volumes to keep have no b0, or too few directions."""
        left = self.gradients.select(keep)
        why_no_tensor = MODELS["tensor"].unmet_requirement
        if not left.is_b0.any():
            volume = next(volume for volume in reasons if self.gradients.is_b0[volume])
            lack = "no b0"
        elif not left.clusters or (why_no_tensor(left) and not why_no_tensor(self.gradients)):
            volume, lack = min(reasons), "too few directions"
        else:
            return
        raise InputError(
            self.origins.images[self.origins.runs[volume]],
            f"volume {self.origins.volumes[volume]} (counting from 0) {reasons[volume]} That leaves"
            f" {lack}. Check the image and its b-values.",
        )


def _without_damage(mask: np.ndarray, damage: dict[int, list[int]], slice_axis: int) -> np.ndarray:
    """Return the mask without the slices that are damaged in any b0, if enough of it remains."""
    intact = mask.copy()
    for slice_numbers in damage.values():
        np.moveaxis(intact, slice_axis, 0)[slice_numbers] = False
    if intact.sum() > mask.sum() / _MASK_OVER_INTACT:
        return intact
    return mask


def _judge_steady_runs(levels: Levels, origins: Origins, scales: np.ndarray) -> list[Finding]:
    """Look for a drift in the background of the runs whose gain seemed constant."""
    steady = [run for run in np.unique(origins.runs) if np.ptp(scales[origins.runs == run]) == 0]
    return drifting_background(levels, origins, steady)
