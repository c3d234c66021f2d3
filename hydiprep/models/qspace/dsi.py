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

_ORDER = 8  # of the ODF's spherical harmonics
# The lattice of Wu and Alexander 2007 has 9 × 9 × 9 nodes, which are q_max/5 apart.
_HALF_WIDTH = 4
_STEPS_TO_Q_MAX = 5
_RADIUS_SLACK = 1.02  # A node that lies on the cut-off sphere counts as inside it.
_PROFILE_POINTS = 33  # along each axis, for the width of the displacement distribution
_ODF_RADII = 32  # points of the radial integral
# Points on concentric spheres have many Delaunay meshes, and rounding would choose among them. This
# slight stretch makes the choice unique, and does not change a linear interpolation.
_STRETCH = np.array([[1.003, 0.0011, 0.0007], [0, 1, 0.0017], [0, 0, 0.998]])

_TEST_DECAY = 7  # b_max · MD of brain tissue on the HYDI scheme
_MOST_MD_ERROR = 0.15  # A protocol with a larger relative error in that tissue gets a note.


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
        Whether the ODF is weighted by the squared displacement, which sharpens it.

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
    column_ends = [1, 2, 2 + 3 * _PROFILE_POINTS]
    treat = floor_treatment(noise_floor, gradients, denoised, channels)
    find_peaks = PeakFinder(_ORDER, ODF_PEAK_THRESHOLD)

    def fit(attenuation: np.ndarray, _: np.ndarray, sigma: np.ndarray) -> Maps:
        measures = treat(attenuation, sigma) @ transform
        po, md, profiles, odf = np.split(measures, column_ends, axis=1)
        maps = propagator.displacement_maps(po[:, 0], md[:, 0], gradients, b_cut)
        widths = _full_width(profiles.reshape(-1, 3, _PROFILE_POINTS))
        maps["colorfwhm"] = harmonics.unit(widths) * np.maximum(po, 0)
        if gradients.timing:
            maps["fwhm"] = widths / gradients.timing.q(lattice.step**2)
        return maps | odf_maps(unit_mass(odf), find_peaks)

    return fit_voxels(fit, signal, gradients, noise)


@dataclass(frozen=True)
class _Regridding:
    """The interpolation of the samples on a lattice.

    Each method returns the weights that take the samples to one measure. Displacements are in units
    of 1/Δq, so the field of view reaches from −0.5 to 0.5.
    """

    nodes: np.ndarray
    axes: np.ndarray
    step: float  # Δq, as √b
    weights: np.ndarray  # nodes × samples

    def po(self, b_cut: float) -> np.ndarray:
        """Sum E over the nodes out to ``b_cut``."""
        inside = np.linalg.norm(self.nodes, axis=1) * self.step <= _RADIUS_SLACK * np.sqrt(b_cut)
        cell = (self.step / (propagator.LATTICE_WIDTH * np.sqrt(b_cut))) ** 3
        return cell * self.weights[inside].sum(axis=0)

    def md(self) -> np.ndarray:
        """Take the second moment of P, which is the sum of E times the transform of R²."""
        size = 2 * self.nodes.max() + 1
        squared_radii = np.sum((self.nodes / size) ** 2, axis=1).reshape(size, size, size)
        second_moment = np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(squared_radii)).real).ravel()
        return second_moment @ self.weights * (2 * np.pi / self.step) ** 2 / 6

    def profiles(self) -> np.ndarray:
        """Sample P along the three world axes, from the origin to the edge of the field of view."""
        radii = np.linspace(0, 0.5, _PROFILE_POINTS)[:, None]
        along = (self.nodes @ self.axes).T
        return np.vstack([np.cos(2 * np.pi * radii * axis) for axis in along]) @ self.weights

    def odf(self, r2_weighted: bool) -> np.ndarray:
        """Integrate P over the radius, in spherical harmonics (by the Funk-Hecke theorem)."""
        lengths, length_of_node = np.unique(np.linalg.norm(self.nodes, axis=1), return_inverse=True)
        radii = (np.arange(_ODF_RADII) + 0.5) / (2 * _ODF_RADII)
        power = 2 if r2_weighted else 0
        phases = 2 * np.pi * np.outer(lengths, radii)[..., None]
        by_radius = harmonics.funk_hecke(lambda t: np.cos(phases * t), _ORDER)
        by_length = np.einsum("r,nrl->nl", radii**power, by_radius)
        gains = by_length[length_of_node][:, harmonics.degrees(_ORDER) // 2]
        basis = harmonics.basis(harmonics.unit(self.nodes @ self.axes), _ORDER)
        return (basis * gains).T @ self.weights


def _regrid(gradients: Gradients, b_max: float) -> _Regridding:
    """Use the protocol's own lattice if it has one, and otherwise the paper's."""
    lattice = gradients.lattice
    if lattice:
        nodes = cube(np.abs(lattice.nodes).max())
        weights = _interpolate(lattice.nodes.astype(float), nodes)
        return _Regridding(nodes, lattice.axes, lattice.step, weights)
    nodes = cube(_HALF_WIDTH)
    step = np.sqrt(b_max) / _STEPS_TO_Q_MAX
    samples = np.sqrt(gradients.bvals)[:, None] * gradients.bvecs / step
    return _Regridding(nodes, np.eye(3), step, _interpolate(samples, nodes))


def _interpolate(samples: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Return nodes × samples: linear interpolation of the mirrored samples, zero outside them."""
    # Samples at one point are averaged. Adding zero turns −0.0 into 0.0.
    mirrored = np.vstack([samples, -samples]).round(5) + 0.0
    points, point_of = np.unique(mirrored, axis=0, return_inverse=True)
    sample_of = np.tile(np.arange(len(samples)), 2)
    averages = np.zeros((len(points), len(samples)))
    np.add.at(averages, (point_of.ravel(), sample_of), 1)
    averages /= averages.sum(axis=1, keepdims=True)

    mesh = Delaunay(points @ _STRETCH)
    targets = nodes @ _STRETCH
    cells = mesh.find_simplex(targets, tol=1e-6)
    to_cell = mesh.transform[cells]
    barycentric = np.einsum("nij,nj->ni", to_cell[:, :3], targets - to_cell[:, 3])
    barycentric = np.column_stack([barycentric, 1 - barycentric.sum(axis=1)])
    barycentric[cells < 0] = 0
    return np.einsum("nk,nks->ns", barycentric, averages[mesh.simplices[cells]])


def _full_width(profiles: np.ndarray) -> np.ndarray:
    """Return the width at half maximum, as a share of the field of view."""
    peak = profiles[..., :1]
    excess = profiles - peak / 2
    first_below = np.argmax(excess < 0, axis=-1)[..., None]
    before = np.take_along_axis(excess, first_below - 1, -1)
    after = np.take_along_axis(excess, first_below, -1)
    width = (first_below - 1 + before / (before - after)) / (_PROFILE_POINTS - 1)
    # A positive profile that never falls to half fills the field of view.
    return np.where(first_below > 0, width, peak > 0)[..., 0]


def _review(maps: Maps, gradients: Gradients, **_: Any) -> list[str]:
    """Test the regridding on a Gaussian decay, and report it if MD comes out wrong."""
    true_md = _TEST_DECAY / gradients.b_max
    measured_md = _regrid(gradients, gradients.b_max).md() @ np.exp(-gradients.bvals * true_md)
    factor = measured_md / true_md
    if abs(factor - 1) < _MOST_MD_ERROR:
        return []
    return [finding("dsi-lattice-missed", factor=factor)]


def _details(
    gradients: Gradients,
    po_bmax: float | None = None,
    noise_floor: str = "threshold",
    r2_weighted: bool = False,
    **_: Any,
) -> dict[str, Any]:
    half_width = np.abs(gradients.lattice.nodes).max() if gradients.lattice else _HALF_WIDTH
    details = propagator.details(gradients, po_bmax, noise_floor)
    return details | {"LatticeWidth": int(2 * half_width + 1), "R2Weighted": r2_weighted}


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
