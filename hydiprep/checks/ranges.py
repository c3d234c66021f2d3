"""Checking that a scan's results are plausible for a brain, and alike on its two sides."""

from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.special import erf

from hydiprep.anatomy.segmentation.hmrf import TISSUES
from hydiprep.checks.origins import Origins
from hydiprep.findings import Finding, finding
from hydiprep.models.qspace.propagator import LATTICE_WIDTH
from hydiprep.numerics.grid import Grid, transform_points

Subject = Literal["human", "infant", "animal", "object"]


class _Range(NamedTuple):
    population: str
    md: tuple[float, float]  # mm²/s, in white matter at b = 1000
    fa: tuple[float, float]  # its median there


# These ranges are our own. They are wide enough for disease and for any resolution. Animals are
# often scanned fixed and cold, which slows diffusion.
_RANGES = {
    "human": _Range("living people over two years old", (0.48e-3, 1.15e-3), (0.22, 0.75)),
    "infant": _Range("infants", (0.55e-3, 1.9e-3), (0.08, 0.7)),
    "animal": _Range("animals, living or fixed", (0.06e-3, 1.6e-3), (0.1, 0.9)),
}
_POSSIBLE_MD = 0.01e-3, 4e-3  # mm²/s; free water at 37 °C has 3e-3
# Because of kurtosis, the MD of a tensor falls about as 1 / (1 + _KURTOSIS × b). The MD ranges are
# given for the first b-value below, and are not lowered further beyond the second.
_KURTOSIS = 1.5e-4  # mm²/s
_B_OF_RANGES = 1000
_HIGHEST_SCALED_B = 5000
# The lowest diffusivity along living axons, in mm²/s. No tissue has more Po than such sticks alone.
_AXON_DIFFUSIVITY = 1.2e-3
_RADIAL_STEPS = 200  # of the integral over q that gives the limits of Po

_WHITE_MATTER = 2  # its label in the tissue map
_LEAST_WHITE_SHARE = 0.01  # of the mask; with less, the tissue map is not trusted to find it
_WHITE_FA_PERCENTILE = 67  # the most anisotropic third then stands in for white matter
# Each tissue's share of the mask in an adult's whole brain. A share outside its range is reported.
_SHARES = {"GM": (0.25, 0.7), "WM": (0.22, 0.58), "CSF": (0.01, 0.4)}
# The volume of a human brain with its CSF, in mL. A smaller mask is taken for a slab.
_SMALLEST_BRAIN = 700
_LARGEST_BRAIN = 2400

_MOST_ASYMMETRY = {"MD": 0.1, "FA": 0.2, "Po": 0.12}  # healthy brains stay under a third of this
# The median of FA lies between grey and white matter, where it is least stable.
_COMPARED_PERCENTILE = {"MD": 50, "FA": 75, "Po": 50}
# The sides are compared only if both are in view, which takes all three of these.
_LEAST_SIDE = 300  # voxels of tissue on each side
_LEAST_MIRRORED = 0.75  # the share of the mask whose mirror image is in the mask too
_MOST_AT_EDGE = 0.2  # the mask's area in an outermost sagittal slice, over its largest area


def judge_ranges(
    maps: dict[str, np.ndarray],
    tissues: np.ndarray | None,
    subject: Subject,
    b_values: tuple[float, float | None],
    volume: float,
    origins: Origins,
) -> tuple[dict[str, Any], list[Finding]]:
    """Compare white matter, and the share of each tissue, with their usual ranges.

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
        The volume of the mask, in mL.
    origins : Origins
        For the names of the files.

    Returns
    -------
    figures : dict
        For the quality file.
    findings : list of Finding
    """
    if tissues is not None and np.mean(tissues == _WHITE_MATTER) > _LEAST_WHITE_SHARE:
        is_white = tissues == _WHITE_MATTER
    else:
        is_white = maps["FA"] >= np.percentile(maps["FA"], _WHITE_FA_PERCENTILE)
    medians = {name: float(np.median(values[is_white])) for name, values in maps.items()}
    figures: dict[str, Any] = {"WhiteMatter": medians}

    findings = []
    md = medians["MD"]
    if not _POSSIBLE_MD[0] < md < _POSSIBLE_MD[1]:
        bval_file = origins.bval_files[0].name
        findings.append(finding("diffusivity-impossible", md=md * 1000, bval_file=bval_file))
    elif subject in _RANGES:
        findings += _judge_white_matter(medians, subject, origins, *b_values)

    if tissues is not None:
        shares = {name: float(np.mean(tissues == k)) for k, name in enumerate(TISSUES, start=1)}
        figures["TissueShares"] = shares
        if subject == "human" and volume > _SMALLEST_BRAIN:
            findings += _judge_shares(shares)
    if subject in ("human", "infant") and volume > _LARGEST_BRAIN:
        findings.append(finding("mask-too-large", volume=volume))
    return figures, findings


def judge_sides(
    maps: dict[str, np.ndarray], tissue: np.ndarray, mask: np.ndarray, grid: Grid
) -> tuple[dict[str, Any], list[Finding]]:
    """Compare the tissue on the left with that on the right, if both sides are in view.

    Parameters
    ----------
    maps : dict of (voxels,) arrays
    tissue : (voxels,) bool array
        True for the voxels that are not CSF.
    mask : (x, y, z) bool array
    grid : Grid

    Returns
    -------
    figures : dict
        ``Asymmetry`` is right minus left, over their mean. It is None if a side is cut off.
    findings : list of Finding
    """
    points = transform_points(grid.affine, np.argwhere(mask).T)
    midline = points[0].mean()
    is_right = points[0] > midline
    left, right = tissue & ~is_right, tissue & is_right
    is_comparable = (
        _is_whole_from_left_to_right(mask, grid)
        and _mirrored_share(points, midline, mask, grid) >= _LEAST_MIRRORED
        and min(left.sum(), right.sum()) >= _LEAST_SIDE
    )
    if not is_comparable:
        return {"Asymmetry": None}, []

    asymmetries = {}
    differences = []
    for name, values in maps.items():
        on_left = np.percentile(values[left], _COMPARED_PERCENTILE[name])
        on_right = np.percentile(values[right], _COMPARED_PERCENTILE[name])
        asymmetry = float(2 * (on_right - on_left) / max(on_right + on_left, 1e-30))
        asymmetries[name] = asymmetry
        if abs(asymmetry) > _MOST_ASYMMETRY[name]:
            direction = "higher" if asymmetry > 0 else "lower"
            differences.append(f"{name} is {abs(asymmetry):.0%} {direction}")
    findings = []
    if differences:
        findings.append(finding("sides-differ", differences=" and ".join(differences)))
    return {"Asymmetry": asymmetries}, findings


def _is_whole_from_left_to_right(mask: np.ndarray, grid: Grid) -> bool:
    left_right_axis = int(np.abs(grid.affine[0, :3]).argmax())
    areas = np.moveaxis(mask, left_right_axis, 0).sum(axis=(1, 2))
    return bool(max(areas[0], areas[-1]) < _MOST_AT_EDGE * areas.max())


def _mirrored_share(points: np.ndarray, midline: float, mask: np.ndarray, grid: Grid) -> float:
    """Return the share of the mask's points whose mirror image lies in the mask too."""
    mirrored = points.copy(order="K")
    mirrored[0] = 2 * midline - points[0]
    voxels = np.rint(grid.voxels_at(mirrored)).T.astype(int)
    voxels = np.clip(voxels, 0, np.array(mask.shape) - 1)
    return float(mask[tuple(voxels.T)].mean())


def _judge_shares(shares: dict[str, float]) -> list[Finding]:
    """Warn of the first unusual share only, since the shares add up to one."""
    for name, (low, high) in _SHARES.items():
        share = shares[name]
        if not low <= share <= high:
            return [finding("tissue-share-unusual", tissue=name, share=share, low=low, high=high)]
    return []


def _judge_white_matter(
    medians: dict[str, float],
    subject: Subject,
    origins: Origins,
    tensor_b: float,
    po_b: float | None,
) -> list[Finding]:
    """Warn of the first of MD, FA and Po that is out of range."""
    usual = _RANGES[subject]
    limits = {"MD": usual.md, "FA": usual.fa}
    # Fixed tissue is scanned at a higher b for the same decay, so an animal's limits ignore b.
    if subject != "animal":
        fall = (1 + _KURTOSIS * _B_OF_RANGES) / (1 + _KURTOSIS * min(tensor_b, _HIGHEST_SCALED_B))
        limits["MD"] = usual.md[0] * fall, usual.md[1] * fall
        if po_b and "Po" in medians:
            limits["Po"] = _po_range(po_b, usual.md[1])

    advice = {
        "MD": f"Check {origins.bval_files[0].name}, and the gain of b0.",
        "FA": f"Check {origins.bvec_files[0].name}, the noise and the motion.",
        "Po": f"Check the noise model and {origins.bval_files[0].name}.",
    }
    reminder = ""
    if subject == "human":
        reminder = " Newborns, fixed tissue and test objects differ: give their age or species."
    for name, (low, high) in limits.items():
        if not low <= medians[name] <= high:
            value, cure = medians[name], advice[name] + reminder
            usually = f"the {low:.2g} to {high:.2g} of {usual.population}"
            if name == "FA" and value < low:
                return [finding("anisotropy-too-low", value=value, usual=usually, advice=cure)]
            return [
                finding(
                    "white-matter-out-of-range",
                    measure=name,
                    value=value,
                    usual=usually,
                    advice=cure,
                )
            ]
    return []


def _po_range(b_max: float, highest_md: float) -> tuple[float, float]:
    """Return the Po of Gaussian diffusion at the highest usual MD, and the Po of sticks alone."""
    radii = (np.arange(_RADIAL_STEPS) + 0.5) / _RADIAL_STEPS  # q over its highest value

    def po_of(decay: np.ndarray) -> float:
        return float(4 * np.pi * np.mean(radii**2 * decay) / LATTICE_WIDTH**3)

    gaussian = np.exp(-b_max * highest_md * radii**2)
    root_bd = np.sqrt(b_max * _AXON_DIFFUSIVITY) * radii
    sticks = np.sqrt(np.pi) / 2 * erf(root_bd) / root_bd  # their mean over all directions
    return po_of(gaussian), po_of(sticks)
