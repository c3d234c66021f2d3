"""Whether a scan's results are those of a brain, and of the same brain on both sides."""

from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.special import erf

from hydiprep.anatomy.segmentation.hmrf import TISSUES
from hydiprep.checks.origins import Origins
from hydiprep.findings import (
    Finding,
    finding,
)
from hydiprep.models.qspace.propagator import LATTICE_WIDTH
from hydiprep.numerics.grid import Grid, transform_points

Subject = Literal["human", "infant", "animal", "object"]


class _Range(NamedTuple):
    who: str
    md: tuple[float, float]  # mm²/s, in white matter at b = 1000
    fa: tuple[float, float]  # its median there


# Wide enough for disease and for any resolution. Animals are often scanned fixed and cold.
_RANGES = {
    "human": _Range("living people over two years old", (0.48e-3, 1.15e-3), (0.22, 0.75)),
    "infant": _Range("infants", (0.55e-3, 1.9e-3), (0.08, 0.7)),
    "animal": _Range("animals, living or fixed", (0.06e-3, 1.6e-3), (0.1, 0.9)),
}
_POSSIBLE_MD = 0.01e-3, 4e-3  # water at 37 °C has 3e-3
_KURTOSIS = 1.5e-4  # mm²/s: the MD of a tensor falls about as 1 / (1 + this × b)
_AXON_DIFFUSIVITY = 1.2e-3  # the least; living tissue has no more Po than sticks alone of this
# Of the mask, in an adult's whole brain. A share outside its range gives a warning.
_SHARES = {"GM": (0.25, 0.7), "WM": (0.22, 0.58), "CSF": (0.01, 0.4)}
_WHOLE_BRAIN = 700, 2400  # mL, with its CSF; less is a slab
_MOST_ASYMMETRY = {"MD": 0.1, "FA": 0.2, "Po": 0.12}  # sound brains stay under a third of this
# The sides are compared only if each has this many voxels of tissue, and if this share of the mask
# has its mirror image in the mask too.
_LEAST_SIDE, _LEAST_MIRRORED = 300, 0.75


def judge_ranges(
    maps: dict[str, np.ndarray],
    tissues: np.ndarray | None,
    subject: Subject,
    b_values: tuple[float, float | None],
    volume: float,
    origins: Origins,
) -> tuple[dict[str, Any], list[Finding]]:
    """Hold white matter and the tissues' shares against their ranges.

    Parameters
    ----------
    maps : dict of (voxels,) arrays
        ``MD`` and ``FA``, and perhaps ``Po``.
    tissues : (voxels,) array or None
        1 GM, 2 WM, 3 CSF. Without it, the most anisotropic third stands in for white matter.
    subject : {"human", "infant", "animal", "object"}
    b_values : tuple
        The highest b of the tensor, and that of Po.
    volume : float
        Of the mask, in mL.
    origins : Origins
        For the names of the files.

    Returns
    -------
    figures : dict
        For the quality file.
    findings : list of Finding
    """
    white = maps["FA"] >= np.percentile(maps["FA"], 67)
    if tissues is not None and np.mean(tissues == 2) > 0.01:
        white = tissues == 2
    medians = {name: float(np.median(values[white])) for name, values in maps.items()}
    figures: dict[str, Any] = {"WhiteMatter": medians}
    findings, md = [], medians["MD"]
    if not _POSSIBLE_MD[0] < md < _POSSIBLE_MD[1]:
        findings.append(
            finding("diffusivity-impossible", md=md * 1000, bval_file=origins.bval_files[0].name)
        )
    elif subject in _RANGES:
        findings += _white_matter_warnings(medians, subject, origins, *b_values)[:1]
    if tissues is not None:
        shares = {name: float(np.mean(tissues == k)) for k, name in enumerate(TISSUES, start=1)}
        figures["TissueShares"] = shares
        if subject == "human" and volume > _WHOLE_BRAIN[0]:
            findings += [
                finding("tissue-share-unusual", tissue=name, share=shares[name], low=low, high=high)
                for name, (low, high) in _SHARES.items()
                if not low <= shares[name] <= high
            ][:1]
    if subject in ("human", "infant") and volume > _WHOLE_BRAIN[1]:
        findings.append(finding("mask-too-large", volume=volume))
    return figures, findings


def judge_sides(
    maps: dict[str, np.ndarray], tissue: np.ndarray, mask: np.ndarray, grid: Grid
) -> tuple[dict[str, Any], list[Finding]]:
    """Compare the tissue on the two sides of a brain that is in view on both.

    Parameters
    ----------
    maps : dict of (voxels,) arrays
    tissue : (voxels,) bool array
        What is not CSF.
    mask : (x, y, z) bool array
    grid : Grid

    Returns
    -------
    figures : dict
        ``Asymmetry``: right less left, over their mean. None for a crop or a sagittal slab.
    findings : list of Finding
    """
    points = transform_points(grid.affine, np.argwhere(mask).T)
    middle = points[0].mean()
    right = points[0] > middle
    points[0] = 2 * middle - points[0]
    mirrored = np.clip(np.rint(grid.voxels_at(points)).T.astype(int), 0, np.array(mask.shape) - 1)
    across = np.moveaxis(mask, int(np.abs(grid.affine[0, :3]).argmax()), 0)
    whole = across[[0, -1]].sum(axis=(1, 2)).max() < 0.2 * across.sum(axis=(1, 2)).max()
    sides = tissue & ~right, tissue & right
    if (
        not whole
        or mask[tuple(mirrored.T)].mean() < _LEAST_MIRRORED
        or min(map(np.sum, sides)) < _LEAST_SIDE
    ):
        return {"Asymmetry": None}, []
    found = {}
    for name, values in maps.items():
        # The median of FA lies between grey and white matter, where it is least steady.
        on_left, on_right = (np.percentile(values[s], 75 if name == "FA" else 50) for s in sides)
        found[name] = float(2 * (on_right - on_left) / max(on_right + on_left, 1e-30))
    unlike = [
        f"{name} is {abs(share):.0%} {'higher' if share > 0 else 'lower'}"
        for name, share in found.items()
        if abs(share) > _MOST_ASYMMETRY[name]
    ]
    findings = [finding("sides-differ", differences=" and ".join(unlike))] if unlike else []
    return {"Asymmetry": found}, findings


def _white_matter_warnings(
    medians: dict[str, float],
    subject: Subject,
    origins: Origins,
    tensor_b: float,
    po_b: float | None,
) -> list[Finding]:
    who, md, fa = _RANGES[subject]
    # Slow tissue is scanned at a higher b for the same decay, so b says nothing of an animal's.
    fall = (
        1 if subject == "animal" else (1 + _KURTOSIS * 1000) / (1 + _KURTOSIS * min(tensor_b, 5000))
    )
    limits = {"MD": (md[0] * fall, md[1] * fall), "FA": fa}
    if po_b and "Po" in medians and subject != "animal":
        limits["Po"] = _po_range(po_b, md[1])
    causes = {
        "MD": f"Check {origins.bval_files[0].name}, and the gain of b0.",
        "FA": f"Check {origins.bvec_files[0].name}, the noise and the motion.",
        "Po": f"Check the noise model and {origins.bval_files[0].name}.",
    }
    excuse = " Newborns, fixed tissue and test objects differ: give their age or species."
    if subject != "human":
        excuse = ""
    return [
        finding(
            "white-matter-out-of-range",
            measure=name,
            value=medians[name],
            low=low,
            high=high,
            population=who,
            advice=causes[name] + excuse,
        )
        for name, (low, high) in limits.items()
        if not low <= medians[name] <= high
    ]


def _po_range(b_max: float, highest_md: float) -> tuple[float, float]:
    """Return the Po of the fastest white matter, were it Gaussian, and that of sticks alone."""
    radii = (np.arange(200) + 0.5) / 200
    along = np.sqrt(b_max * _AXON_DIFFUSIVITY) * radii
    decays = np.exp(-b_max * highest_md * radii**2), np.sqrt(np.pi) / 2 * erf(along) / along
    low, high = (4 * np.pi * np.mean(radii**2 * decay) / LATTICE_WIDTH**3 for decay in decays)
    return float(low), float(high)
