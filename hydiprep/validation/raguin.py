"""Raguin et al., Table 1: QUAQ and MDTI on water in cylinders."""

from collections.abc import Iterator

import numpy as np

from hydiprep import models
from hydiprep.acquisition import Gradients
from hydiprep.models.microstructure.cylinder import cylinder_attenuation
from hydiprep.numerics.harmonics import axis_angle
from hydiprep.simulate.schemes import raguin
from hydiprep.simulate.tissues import add_noise
from hydiprep.validation.scoring import Experiment, Finding

RADIUS, DIFFUSIVITY = 50.0, 2e-3  # µm, mm²/s
_TRUE_ANGLES = ((11.46, 28.66), (45.86, 68.79))
# Case, model, then the published f1, D∥, D⊥ and (θ, ψ) of each fibre.
_TABLE = (
    ("one fibre", "QUAQ", 1.0, 1.913, 1.929, ((12.09, 29.12),)),
    ("one fibre", "MDTI", 1.0, 1.918, 1.213, ((12.09, 29.18),)),
    ("crossing", "QUAQ", 0.565, 1.915, 1.913, ((21.2, 28.83), (48.32, 73.61))),
    ("crossing", "MDTI", 0.591, 1.927, 1.204, ((22.76, 30.12), (49.12, 75.78))),
)


def cylinders(gradients: Gradients, axes: np.ndarray) -> np.ndarray:
    """Return the signal of equal shares of cylinders along these axes."""
    assert gradients.timing
    cosines, radius = axes @ gradients.bvecs.T, RADIUS / 1000
    x = (
        2
        * np.pi
        * gradients.timing.q(gradients.bvals)
        * radius
        * np.sqrt(np.maximum(1 - cosines**2, 0))
    )
    across = cylinder_attenuation(
        x.ravel(), np.array([DIFFUSIVITY * gradients.timing.tau / radius**2])
    )
    return np.mean(
        across.reshape(x.shape) * np.exp(-gradients.bvals * DIFFUSIVITY * cosines**2), axis=0
    )


def _axes(angles: tuple[tuple[float, float], ...]) -> np.ndarray:
    """θ is the azimuth and ψ the polar angle: only so do the fibres cross at the stated 46.6°."""
    theta, psi = np.radians(angles).T
    return np.column_stack([np.sin(psi) * np.cos(theta), np.sin(psi) * np.sin(theta), np.cos(psi)])


def experiments(trials: int, rng: np.random.Generator) -> Iterator[Experiment]:
    gradients, findings = raguin(), []
    for case, model, fraction, along, across, angles in _TABLE:
        axes = _axes(_TRUE_ANGLES[: len(angles)])
        clean = np.broadcast_to(cylinders(gradients, axes), (trials // 10 + 1, 100, len(gradients)))
        signal = add_noise(clean, 0.1, rng).mean(axis=1)
        maps = (
            models.fit_quaq(signal, gradients, fibre_radius=RADIUS, noise=0.1)
            if model == "QUAQ"
            else models.fit_mdti(signal, gradients, noise=0.1)
        )
        peaks = maps["peaks"].reshape(-1, 3, 3)[:, : len(axes)]
        error = axis_angle(peaks[:, :, None], axes).min(axis=1).mean(axis=1)
        condition = f"{case}, {model}"
        findings += [
            Finding(
                condition,
                "larger fraction",
                np.median(np.linalg.norm(peaks[:, 0], axis=1)),
                fraction,
                1 / len(axes),
            ),
            Finding(condition, "D∥, 10⁻³ mm²/s", 1e3 * np.median(maps["dpar"]), along, 2.0),
            Finding(condition, "D⊥, 10⁻³ mm²/s", 1e3 * np.median(maps["dperp"]), across, 2.0),
            Finding(
                condition,
                "error of the axes, degrees",
                np.median(error),
                float(axis_angle(_axes(angles), axes).mean()),
            ),
        ]
    description = (
        "Cylinders of 50 µm, δ/Δ = 5/250 ms, 3, 4 and 5 G/cm × 15 directions. Each signal is the"
        " mean of 100 trials at an SNR of 10, which leaves about the noise that the paper states."
        " We correct the noise floor and give medians; the paper does not, and gives one typical"
        " fit."
    )
    yield Experiment("Raguin et al., Table 1", description, findings)
