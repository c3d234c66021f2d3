"""Diffusion spectrum imaging as published: regrid, then Fourier transform."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import Delaunay

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.gradients import AnyGradients, as_gradients
from hydiprep.acquisition.lattice import cube
from hydiprep.findings import finding
from hydiprep.models.floor import floor_treatment
from hydiprep.models.orientation.odf import ODF_PEAK_THRESHOLD, odf_maps, unit_mass
from hydiprep.models.qspace import propagator
from hydiprep.models.spec import RATIO, Maps, Model, Output, odf_outputs
from hydiprep.models.voxels import Noise, fit_voxels
from hydiprep.numerics import harmonics
from hydiprep.numerics.peaks import PeakFinder

_ORDER = 8
_PROFILE_POINTS = 33


def fit_dsi(
    signal: np.ndarray,
    gradients: AnyGradients,
    *,
    noise: Noise = None,
    noise_floor: str = "threshold",
    denoised: bool = False,
    channels: float = 1.0,
    po_bmax: float | None = None,
    r2_weighted: bool = False,
) -> Maps:
    """Return measures of P(R) = FT[E(q)] (Wu and Alexander 2007, Eq. 2 to 5).

    Samples are mirrored and interpolated linearly onto a 9 × 9 × 9 lattice of step q_max/5.
    Cartesian samples keep their own lattice. The ODF is ∫ P(ρu) dρ, or ∫ P(ρu) ρ² dρ if
    ``r2_weighted``.

    Parameters
    ----------
    signal : ndarray, shape (..., volumes)
    gradients : Gradients or dipy.core.gradients.GradientTable
        Of three shells or more. Directions in the results are in the axes of its vectors.
    noise, noise_floor, denoised, channels, po_bmax : optional
        As in `fit_qspace`.
    r2_weighted : bool

    Returns
    -------
    dict of ndarray
        ``po``; ``md`` (mm²/s); ``colorfwhm`` (..., 3); with the timing, ``rtop`` (mm⁻³), ``msd``
        (mm²) and ``fwhm`` (..., 3; mm); ``odf`` (..., 45), as harmonics in MRtrix3's basis; its
        ``gfa``; and its ``peaks`` (..., 9), up to three vectors.
    """
    gradients = as_gradients(gradients)
    MODEL.require(gradients, po_bmax=po_bmax)
    b_cut = po_bmax or gradients.b_max
    lattice = _regrid(gradients, gradients.b_max)
    po_lattice = _regrid(gradients, b_cut) if po_bmax else lattice
    rows = [po_lattice.po(b_cut), lattice.md(), lattice.profiles(), lattice.odf(r2_weighted)]
    transform = np.vstack(rows).T.astype(np.float32)
    treat = floor_treatment(noise_floor, gradients, denoised, channels)
    find_peaks = PeakFinder(_ORDER, ODF_PEAK_THRESHOLD)

    def fit(attenuation: np.ndarray, _: np.ndarray, sigma: np.ndarray) -> Maps:
        po, md, profiles, odf = np.split(
            treat(attenuation, sigma) @ transform, [1, 2, 2 + 3 * _PROFILE_POINTS], axis=1
        )
        maps = propagator.displacement_maps(po[:, 0], md[:, 0], gradients, b_cut)
        widths = _full_width(profiles.reshape(-1, 3, _PROFILE_POINTS))
        maps["colorfwhm"] = harmonics.unit(widths) * np.maximum(po, 0)
        if gradients.timing:
            maps["fwhm"] = widths / gradients.timing.q(lattice.step**2)
        return maps | odf_maps(unit_mass(odf), find_peaks)

    return fit_voxels(fit, signal, gradients, noise)


@dataclass(frozen=True)
class _Regridding:
    """E on a lattice, and matrices from samples to measures. Displacements are in units of 1/Δq."""

    nodes: np.ndarray
    axes: np.ndarray
    step: float  # Δq, as √b
    weights: np.ndarray  # nodes × samples

    def po(self, b_cut: float) -> np.ndarray:
        inside = np.linalg.norm(self.nodes, axis=1) * self.step <= 1.02 * np.sqrt(b_cut)
        cell = (self.step / (propagator.LATTICE_WIDTH * np.sqrt(b_cut))) ** 3
        return cell * self.weights[inside].sum(axis=0)

    def md(self) -> np.ndarray:
        size = 2 * self.nodes.max() + 1
        shifted = np.fft.ifftshift(np.sum((self.nodes / size) ** 2, axis=1).reshape((size,) * 3))
        second_moment = np.fft.fftshift(np.fft.ifftn(shifted).real).ravel()
        return second_moment @ self.weights * (2 * np.pi / self.step) ** 2 / 6

    def profiles(self) -> np.ndarray:
        """P along the three world axes, from the origin to the edge of the field of view."""
        radii = np.linspace(0, 0.5, _PROFILE_POINTS)[:, None]
        along = (self.nodes @ self.axes).T
        return np.vstack([np.cos(2 * np.pi * radii * axis) for axis in along]) @ self.weights

    def odf(self, r2_weighted: bool) -> np.ndarray:
        lengths, which = np.unique(np.linalg.norm(self.nodes, axis=1), return_inverse=True)
        radii = (np.arange(32) + 0.5) / 64
        phases = 2 * np.pi * np.outer(lengths, radii)[..., None]
        by_radius = harmonics.funk_hecke(lambda t: np.cos(phases * t), _ORDER)
        by_length = np.einsum("r,nrl->nl", radii ** (2 * r2_weighted), by_radius)
        gains = by_length[which][:, harmonics.degrees(_ORDER) // 2]
        basis = harmonics.basis(harmonics.unit(self.nodes @ self.axes), _ORDER)
        return (basis * gains).T @ self.weights


def _regrid(gradients: Gradients, b_max: float) -> _Regridding:
    if own := gradients.lattice:
        nodes = cube(np.abs(own.nodes).max())
        return _Regridding(nodes, own.axes, own.step, _interpolate(own.nodes.astype(float), nodes))
    step = np.sqrt(b_max) / 5
    samples = np.sqrt(gradients.bvals)[:, None] * gradients.bvecs / step
    return _Regridding(cube(4), np.eye(3), step, _interpolate(samples, cube(4)))


def _interpolate(samples: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Return nodes × samples: linear interpolation of the mirrored samples, zero outside them."""
    mirrored = np.vstack([samples, -samples])
    points, which = np.unique(mirrored.round(5) + 0.0, axis=0, return_inverse=True)
    averages = np.zeros((len(points), len(samples)))
    np.add.at(averages, (which.ravel(), np.tile(np.arange(len(samples)), 2)), 1)
    averages /= averages.sum(axis=1, keepdims=True)
    # Points on concentric spheres have many Delaunay meshes, and rounding would choose among
    # them. A slight stretch, which leaves linear interpolation as it is, makes the choice.
    stretch = np.array([[1.003, 0.0011, 0.0007], [0, 1, 0.0017], [0, 0, 0.998]])
    mesh = Delaunay(points @ stretch)
    targets = nodes @ stretch
    cells = mesh.find_simplex(targets, tol=1e-6)
    to_cell = mesh.transform[cells]
    shares = np.einsum("nij,nj->ni", to_cell[:, :3], targets - to_cell[:, 3])
    shares = np.column_stack([shares, 1 - shares.sum(axis=1)])
    shares[cells < 0] = 0
    return np.einsum("nk,nks->ns", shares, averages[mesh.simplices[cells]])


def _full_width(profiles: np.ndarray) -> np.ndarray:
    """Return the width at half maximum, as a share of the field of view."""
    excess = profiles - profiles[..., :1] / 2
    below = np.argmax(excess < 0, axis=-1)[..., None]
    before, after = (np.take_along_axis(excess, index, -1) for index in (below - 1, below))
    crossing = (below - 1 + before / (before - after)) / (_PROFILE_POINTS - 1)
    return np.where(below > 0, crossing, profiles[..., :1] > 0)[..., 0]


def _review(maps: Maps, gradients: Gradients, **_: Any) -> list[str]:
    """Try the regridding on a Gaussian that decays as brain tissue does on the HYDI scheme."""
    diffusivity = 7 / gradients.b_max
    found = _regrid(gradients, gradients.b_max).md() @ np.exp(-gradients.bvals * diffusivity)
    if abs(found / diffusivity - 1) < 0.15:
        return []
    return [finding("dsi-lattice-missed", factor=found / diffusivity)]


def _details(
    gradients: Gradients,
    po_bmax: float | None = None,
    noise_floor: str = "threshold",
    r2_weighted: bool = False,
    **_: Any,
) -> dict[str, Any]:
    width = 2 * np.abs(gradients.lattice.nodes).max() + 1 if gradients.lattice else 9
    own = {"LatticeWidth": int(width), "R2Weighted": r2_weighted}
    return propagator.details(gradients, po_bmax, noise_floor) | own


MODEL = Model(
    name="dsi",
    title="Diffusion spectrum imaging",
    fit=fit_dsi,
    outputs=(
        *propagator.OUTPUTS,
        Output("fwhm", "mm", "Width of the PDF along x, y and z", "series", needs_timing=True),
        Output("colorfwhm", RATIO, "Po coloured by the three widths", "dec"),
        *odf_outputs("Radial integral of the PDF, of unit mass"),
    ),
    unmet_requirement=lambda gradients, po_bmax=None, **_: propagator.unmet_requirement(
        gradients, 3, po_bmax
    ),
    details=_details,
    review=_review,
    zero_means_unfitted=True,
    method=(
        "Displacement spectra [@wedeen2005; @wu2007] were computed on a lattice "
        "{LatticeWidth} nodes wide (noise floor: {NoiseFloor})."
    ),
)
