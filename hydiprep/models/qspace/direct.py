"""Measures of the displacement distribution, taken directly in q-space."""

from itertools import pairwise
from typing import Any

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.gradients import AnyGradients, as_gradients
from hydiprep.acquisition.interpolation import FOR_INTEGRALS, ORDER, SignalInterpolator
from hydiprep.findings import finding
from hydiprep.models.floor import floor_treatment
from hydiprep.models.orientation.odf import ODF_PEAK_THRESHOLD, odf_maps, unit_mass
from hydiprep.models.qspace import propagator
from hydiprep.models.qspace.axial import AxialIntegrals
from hydiprep.models.spec import DIFFUSIVITY, Maps, Model, Output, odf_outputs
from hydiprep.models.voxels import Noise, fit_voxels
from hydiprep.numerics import harmonics
from hydiprep.numerics.decay import slope_estimators
from hydiprep.numerics.peaks import PeakFinder

_Y00 = 1 / np.sqrt(4 * np.pi)  # the spherical harmonic of degree zero
_MOST_RADII = 8  # Sampling without shells is reduced to this many spheres.
# A gap between two shells is too wide if it exceeds both of these. Po is 5% too high from b = 1000
# and 5000, but within 3% from 1000 and 3000, or from 375 and 1500.
_WIDEST_RATIO = 4.2  # of the two b-values
_WIDEST_DECAY = 2.5  # their difference times MD


def fit_qspace(
    signal: np.ndarray,
    gradients: AnyGradients,
    *,
    noise: Noise = None,
    noise_floor: str = "rician",
    denoised: bool = False,
    channels: float = 1.0,
    po_bmax: float | None = None,
) -> Maps:
    """Return Po, MSD and the ODF with no 3-D transform (Wu, Field and Alexander).

    Po is the integral of E over the ball out to ``po_bmax``, and the ODF its integral over planes
    through the origin. The squared displacement along an axis is the curvature at q = 0 of E's
    profile along it, and the sum over three axes is that of the spherical mean.

    Parameters
    ----------
    signal : ndarray, shape (..., volumes)
    gradients : Gradients or dipy.core.gradients.GradientTable
        Of two shells or more. Directions in the results are in the axes of its vectors.
    noise : float or ndarray, shape (...), optional
        σ of one channel before any denoising, in the signal's units. Without it, the noise
        floor is not corrected.
    noise_floor : {"rician", "threshold", "none"}
        Subtract each sample's bias; zero the samples under twice the mean of air; or do neither.
    denoised : bool
        Whether the signal has been denoised, which removes the scatter but leaves the floor.
    channels : float
        1 for Rician noise, 0 for Gaussian noise, or the number of channels in a sum of squares.
    po_bmax : float, optional
        In s/mm². By default it is the highest b. Values of Po are comparable only if they share it.

    Returns
    -------
    dict of ndarray
        ``po``; ``md``, ``ad`` and ``rd`` (mm²/s); with the timing, ``rtop`` (mm⁻³), ``rtap``
        (mm⁻²), ``rtpp`` (mm⁻¹) and ``msd`` (mm²); ``odf`` (..., 45), as harmonics in MRtrix3's
        basis; its ``gfa``; and its ``peaks`` (..., 9), up to three vectors.

    Examples
    --------
    >>> from hydiprep.simulate.schemes import hydi
    >>> gradients = hydi()
    >>> signal = 1000 * np.exp(-gradients.bvals * 0.0007)
    >>> round(float(fit_qspace(signal, gradients)["md"]), 4)
    0.0007
    """
    gradients = as_gradients(gradients)
    MODEL.require(gradients, po_bmax=po_bmax)
    b_cut = po_bmax or gradients.b_max
    interpolator = SignalInterpolator(gradients, FOR_INTEGRALS)
    planes = interpolator.plane_integrals(gradients.b_max)
    # The first column gives Po, and the others give the harmonics of the ODF.
    transform = np.vstack([_po_weights(interpolator, b_cut), planes]).T.astype(np.float32)
    profiles = _Profiles(interpolator, gradients)
    treat = floor_treatment(noise_floor, gradients, denoised, channels)
    find_peaks = PeakFinder(ORDER, ODF_PEAK_THRESHOLD)
    axial = AxialIntegrals(interpolator, gradients, b_cut) if gradients.timing else None

    def fit(attenuation: np.ndarray, _: np.ndarray, sigma: np.ndarray) -> Maps:
        attenuation = treat(attenuation, sigma)
        integrals = attenuation @ transform
        odf = unit_mass(integrals[:, 1:])
        amplitudes = find_peaks.amplitudes(odf)
        md, ad, rd = profiles.diffusivities(attenuation, amplitudes)
        maps = propagator.displacement_maps(integrals[:, 0], md, gradients, b_cut)
        if axial:
            maps |= axial(attenuation)
        maps |= {"ad": ad, "rd": rd}
        return maps | odf_maps(odf, find_peaks, amplitudes)

    return fit_voxels(fit, signal, gradients, noise)


def _po_weights(interpolator: SignalInterpolator, b_cut: float) -> np.ndarray:
    """Return the weight of each sample in Po."""
    ball = interpolator.integral(b_cut, lambda r: r[:, None] ** 2)[0] / _Y00
    return ball / propagator.LATTICE_WIDTH**3


def po_alone(
    signal: np.ndarray, gradients: Gradients, noise: Noise, denoised: bool, channels: float
) -> np.ndarray:
    """Return `fit_qspace`'s ``po``, without the cost of preparing for its other maps."""
    weights = _po_weights(SignalInterpolator(gradients, FOR_INTEGRALS), gradients.b_max)
    treat = floor_treatment("rician", gradients, denoised, channels)

    def fit(attenuation: np.ndarray, _: np.ndarray, sigma: np.ndarray) -> Maps:
        return {"po": np.clip(treat(attenuation, sigma) @ weights, 0, 1)}

    return fit_voxels(fit, signal, gradients, noise)["po"]


class _Profiles:
    """E against b: averaged over directions, and along the ODF's maximum and minimum."""

    def __init__(self, interpolator: SignalInterpolator, gradients: Gradients) -> None:
        bvals = np.array([shell.b for shell in gradients.clusters])
        if not gradients.shells and len(bvals) > _MOST_RADII:
            bvals = np.linspace(np.sqrt(bvals[0]), np.sqrt(bvals[-1]), _MOST_RADII) ** 2
        self._bvals = np.append(0, bvals)
        spheres = interpolator.harmonics_at(self._bvals)
        # The noise of each harmonic's profile: their sum is that along an average axis.
        noise = np.einsum("acs,bcs->cab", spheres, spheres) * _Y00**2
        self._estimators = slope_estimators(self._bvals, noise[0], noise.sum(axis=0), ORDER)
        self._to_spheres = spheres.reshape(-1, len(gradients)).T.astype(np.float32)
        self._basis = harmonics.basis(harmonics.hemisphere(), ORDER).astype(np.float32)

    def diffusivities(self, attenuation: np.ndarray, odf_amplitudes: np.ndarray) -> np.ndarray:
        """Return the mean, the axial and the radial diffusivity, as 3 × voxels."""
        spheres = (attenuation @ self._to_spheres).reshape(len(attenuation), len(self._bvals), -1)
        mean = spheres[:, :, 0] * _Y00
        axial = np.einsum("vbc,vc->vb", spheres, self._basis[odf_amplitudes.argmax(axis=1)])
        radial = np.einsum("vbc,vc->vb", spheres, self._basis[odf_amplitudes.argmin(axis=1)])
        estimate_md, estimate_ad, estimate_rd = self._estimators
        return np.array([estimate_md(mean), estimate_ad(axial), estimate_rd(radial)])


def _review(maps: Maps, gradients: Gradients, po_bmax: float | None = None, **_: Any) -> list[str]:
    """Warn of a gap between shells in which most of the signal decays."""
    md = maps["md"][maps["md"] > 0]
    if len(md) == 0:
        return []
    bvals = [0, *(shell.b for shell in gradients.clusters)]
    for low, high in pairwise(bvals):
        is_wide = high > _WIDEST_RATIO * low and (high - low) * np.median(md) > _WIDEST_DECAY
        affects_po = not po_bmax or low < po_bmax
        if is_wide and affects_po:
            return [finding("shell-gap", low=low, high=high)]
    return []


def _details(
    gradients: Gradients, po_bmax: float | None = None, noise_floor: str = "rician", **_: Any
) -> dict[str, Any]:
    return propagator.details(gradients, po_bmax, noise_floor)


MODEL = Model(
    name="qspace",
    title="Direct q-space measures",
    fit=fit_qspace,
    outputs=(
        *propagator.OUTPUTS,
        Output("rtap", "mm^-2", "Return-to-axis probability, out to PoBMax", needs_timing=True),
        Output("rtpp", "mm^-1", "Return-to-plane probability, out to PoBMax", needs_timing=True),
        Output("ad", DIFFUSIVITY, "Diffusivity along the ODF's maximum"),
        Output("rd", DIFFUSIVITY, "Diffusivity along the ODF's minimum"),
        *odf_outputs("Integrals of E over planes through the origin, of unit mass"),
    ),
    unmet_requirement=lambda gradients, po_bmax=None, **_: propagator.unmet_requirement(
        gradients, 2, po_bmax
    ),
    details=_details,
    review=_review,
    zero_means_unfitted=True,
    method=(
        "The zero-displacement probability Po (out to b = {PoBMax} s/mm²), the mean squared"
        " displacement and the ODF were computed directly in q-space [@wu_qspace], with the noise"
        ' floor treated as "{NoiseFloor}". Where the pulse timing was known, so were the'
        " return-to-axis and return-to-plane probabilities [@ozarslan2013]."
    ),
)
