"""What the corrections and the gradient check have to tell the user."""

from typing import Any

import numpy as np

from hydiprep.checks.findings import Findings, Origins
from hydiprep.preproc.motion.pose import Motion

_LOW_SNR = 8.0  # of b0, in the median voxel; a lower one gives a warning
_MOST_VOXELS_MOVED, _MOST_DEGREES = 2, 6  # a larger movement gives a warning, even if corrected


def judge_corrections(
    quality: dict[str, Any], motion: Motion | None, origins: Origins, zooms: np.ndarray
) -> Findings:
    """Return the findings that the figures of `hydiprep.preproc.quality.metrics` call for."""
    findings, check = Findings(), quality["GradientCheck"]
    tables = " and ".join(dict.fromkeys(path.name for path in origins.bvec_files))
    if check and not check["passed"]:
        action = (
            "It was corrected."
            if check["fixed"]
            else "Directions and streamlines are wrong until you pass --fix-gradients."
        )
        findings.warnings.append(
            f"fibres are more coherent with the rows of {tables} as ({check['axes']}). {action}"
        )
    elif check and not check.get("decided", True):
        findings.undecided.append(
            f"the fibres are too few or too weak to show whether the axes of {tables} are right."
        )
    if failed := quality.get("FailedVolumes"):
        findings.warnings.append(
            f"{origins.name(failed)} could not be registered, and took a neighbour's position."
        )
    if motion and motion.withheld:
        findings.undecided.append(f"motion was not fully corrected: {'; '.join(motion.withheld)}.")
    shift, turn = quality.get("MaxTranslation", 0), quality.get("MaxRotation", 0)
    if shift > _MOST_VOXELS_MOVED * zooms.max() or turn > _MOST_DEGREES:
        findings.warnings.append(f"the head moved by up to {shift:.1f} mm and {turn:.1f}°.")
    if quality["SNRb0"] is not None and quality["SNRb0"] < _LOW_SNR:
        findings.warnings.append(f"the SNR of b0 is only {quality['SNRb0']:.1f}.")
    return findings


def steps_left_undone(
    quality: dict[str, Any], motion: Motion | None, corrections: list[str]
) -> dict[str, dict[str, str]]:
    """Return ``NotApplied`` and ``PartlyApplied``: why the data stopped a step."""
    undone, partly = {}, {}
    if "denoise" in corrections and quality.get("DenoisedBefore"):
        undone["denoise"] = "the data are already denoised"
    if motion and motion.withheld:
        partly["motion"] = "; ".join(motion.withheld)
    return {"NotApplied": undone, "PartlyApplied": partly}
