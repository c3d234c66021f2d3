"""Figures of a scan's quality, per volume and overall."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.models.qspace.shells import arithmetic_means, shell_bvals
from hydiprep.preproc.motion.pose import Motion
from hydiprep.preproc.neighbours import neighbour_correlation

_HEAD_RADIUS = 0.29  # of the brain's length: the customary 50 mm in an adult
_COLUMNS = {
    "bval": ("b-value", "s/mm^2"),
    "gain": ("Gain and drift that were divided out", "1"),
    **{f"trans_{axis}": (f"Head's shift along world {axis}", "mm") for axis in "xyz"},
    **{f"rot_{axis}": (f"Head's rotation about world {axis}", "rad") for axis in "xyz"},
    **{f"eddy_{axis}": (f"Shift along the phase axis per mm of {axis}", "1") for axis in "xyz"},
    "framewise_displacement": ("Sum of the changes from the volume before", "mm"),
    "outlier_slices": ("Slices that were replaced by their prediction", "1"),
    "registration_failed": ("1 if the volume took its neighbour's position", "1"),
    **{
        f"eddy_{axes}": (f"Shift along the phase axis per mm^2 of {axes}", "1/mm")
        for axes in ("xx", "yy", "zz", "xy", "xz", "yz")
    },
}
_ORIGIN_COLUMNS = {
    "run": ("The run that the volume is from, counting from 0 in Sources", "1"),
    "source_volume": ("Its index in that run, counting from 0", "1"),
}


def confounds(
    gradients: Gradients,
    scales: Sequence[float] | None,
    motion: Motion | None,
    dropped: np.ndarray | None,
    brain_length: float,
) -> dict[str, np.ndarray]:
    columns = [gradients.bvals, np.array(scales or np.ones(len(gradients)))]
    if motion and dropped is not None:
        displacement = motion.framewise_displacement(_HEAD_RADIUS * brain_length)
        curvature = np.zeros((len(gradients), 6)) if motion.curvature is None else motion.curvature
        columns += [
            *motion.parameters.T,
            displacement,
            dropped.sum(axis=1),
            motion.failed.astype(int),
            *curvature.T,
        ]
    return dict(zip(_COLUMNS, columns, strict=False))


def describe(table: dict[str, np.ndarray], motion: Motion | None) -> dict[str, Any]:
    """Return the sidecar of the confounds. ``Centre`` is the point that rotations are about."""
    meanings = _COLUMNS | _ORIGIN_COLUMNS
    columns = {
        name: dict(zip(("Description", "Units"), meanings[name], strict=True)) for name in table
    }
    return columns | ({"Centre": motion.centre} if motion else {})


def metrics(
    signal: np.ndarray,
    gradients: Gradients,
    sigma: float,
    zooms: np.ndarray,
    table: dict[str, np.ndarray],
    verdict: dict[str, Any] | None,
) -> dict[str, Any]:
    """Return the figures of a scan, from its voxels × volumes and its `confounds`."""
    means = np.median(arithmetic_means(signal, gradients), axis=0)
    snr = [float(mean / sigma) if sigma else None for mean in means]
    found: dict[str, Any] = {
        "MaskVolume": float(len(signal) * zooms.prod() / 1000),
        "BMax": round(gradients.b_max),
        "NoiseSigma": sigma,
        "SNRb0": snr[0],
        "SNROuter": snr[-1],
        "SNRByB": dict(zip(map(round, shell_bvals(gradients)), snr, strict=True)),
        "GainRange": float(table["gain"].max() / table["gain"].min()),
        "NeighborCorrelation": neighbour_correlation(signal, gradients),
        "GradientCheck": verdict and dict(verdict),
    }
    if "framewise_displacement" in table:
        found |= {
            "MeanFramewiseDisplacement": float(table["framewise_displacement"][1:].mean()),
            "MaxTranslation": float(
                np.linalg.norm([table[f"trans_{a}"] for a in "xyz"], axis=0).max()
            ),
            "MaxRotation": float(
                np.degrees(np.linalg.norm([table[f"rot_{a}"] for a in "xyz"], axis=0).max())
            ),
            "SecondOrderEddy": bool(table["eddy_xx"].any()),
            "OutlierSlices": int(table["outlier_slices"].sum()),
            "FailedVolumes": np.flatnonzero(table["registration_failed"]).tolist(),
        }
    return found
