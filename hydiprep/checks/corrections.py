"""Findings about the corrections and about the gradient check."""

from typing import Any

import numpy as np

from hydiprep.checks.origins import Origins
from hydiprep.findings import Finding, finding
from hydiprep.preproc.motion.pose import Motion

_LOW_SNR = 8.0  # of b0, in the median voxel; a lower one gives a warning
# A larger movement gives a warning even if it was corrected, because noise and blur remain.
_MOST_VOXELS_MOVED = 2
_MOST_DEGREES = 6


def judge_corrections(
    quality: dict[str, Any], motion: Motion | None, origins: Origins, zooms: np.ndarray
) -> list[Finding]:
    """Return the findings that the figures of `hydiprep.preproc.quality.metrics` call for."""
    findings = _judge_gradient_check(quality["GradientCheck"], origins)
    failed = quality.get("FailedVolumes")
    if failed:
        findings.append(finding("volume-not-aligned", volumes=origins.name(failed)))
    if motion and motion.withheld:
        findings.append(finding("motion-partly-corrected", reasons="; ".join(motion.withheld)))
    shift = quality.get("MaxTranslation", 0)
    turn = quality.get("MaxRotation", 0)
    if shift > _MOST_VOXELS_MOVED * zooms.max() or turn > _MOST_DEGREES:
        findings.append(finding("large-motion", shift=shift, turn=turn))
    if quality["SNRb0"] is not None and quality["SNRb0"] < _LOW_SNR:
        findings.append(finding("low-snr", snr=quality["SNRb0"]))
    return findings


def _judge_gradient_check(check: dict[str, Any] | None, origins: Origins) -> list[Finding]:
    if not check:
        return []
    tables = " and ".join(dict.fromkeys(path.name for path in origins.bvec_files))
    if not check["passed"] and check["fixed"]:
        return [finding("gradient-axes-corrected", bvec_files=tables, axes=check["axes"])]
    if not check["passed"]:
        return [finding("gradient-axes-wrong", bvec_files=tables, axes=check["axes"])]
    if not check.get("decided", True):
        return [finding("gradient-axes-undecided", bvec_files=tables)]
    return []


def steps_left_undone(
    quality: dict[str, Any], motion: Motion | None, corrections: list[str]
) -> dict[str, dict[str, str]]:
    """Return ``NotApplied`` and ``PartlyApplied``, which say why a step did not run in full."""
    undone, partly = {}, {}
    if "denoise" in corrections and quality.get("DenoisedBefore"):
        undone["denoise"] = "the data are already denoised"
    if motion and motion.withheld:
        partly["motion"] = "; ".join(motion.withheld)
    return {"NotApplied": undone, "PartlyApplied": partly}
