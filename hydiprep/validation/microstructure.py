"""How well a protocol measures NODDI, kurtosis, RTAP and RTPP."""

from collections.abc import Collection, Iterator

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.models import Undetermined, fit_dki, fit_noddi, fit_qspace
from hydiprep.simulate import watson
from hydiprep.simulate.tissues import CORTEX, GM, STICK_WM, WM, Tissue, add_noise, random_axes
from hydiprep.validation.scoring import Experiment, Finding

_NODDI_RANGES = {"ndi": (0.2, 0.8), "odi": (0.04, 0.6), "fwf": (0.0, 0.3)}
_LESION = Tissue(WM.s0, ((0.5, 1.55e-3, 1.55e-3), (0.5, 0.85e-3, 0.85e-3)))  # a kurtosis of 0.26
_DISPERSIONS = 15  # the signal is worked out once for each


def experiments(
    gradients: Gradients,
    supported: Collection[str],
    snr: float,
    slowdown: float,
    trials: int,
    rng: np.random.Generator,
) -> Iterator[Experiment]:
    conditions = f"At a b0 SNR of {snr:g}, with no denoising."
    ranges = ", ".join(f"{key} {low:g} to {high:g}" for key, (low, high) in _NODDI_RANGES.items())
    for model, title, truth, findings in (
        ("noddi", "NODDI", f"The tissue is as the model assumes, with {ranges}.", _noddi),
        ("dki", "Kurtosis", "The truth is at b = 0, from which any fit departs as b rises.", _dki),
        ("qspace", "Return to axis and plane", "The truth also stops at the highest b.", _axial),
    ):
        if model in supported:
            try:
                found = list(findings(gradients, snr, slowdown, trials, rng))
            except Undetermined as reason:
                found = [Finding(model, "runs", f"no: {reason}")]
            yield Experiment(title, f"{conditions} {truth}", found)


def noddi_voxels(
    gradients: Gradients, count: int, rng: np.random.Generator, slowdown: float = 1.0
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return voxels × volumes with an S0 of one, and their ``ndi``, ``odi`` and ``fwf``."""
    truth = {key: rng.uniform(*ends, count) for key, ends in _NODDI_RANGES.items()}
    truth["odi"] = rng.choice(np.linspace(*_NODDI_RANGES["odi"], _DISPERSIONS), count)
    cosines, b = random_axes(count, rng) @ gradients.bvecs.T, gradients.bvals / slowdown
    tissue = np.empty(cosines.shape)
    for odi in np.unique(truth["odi"]):
        own, kappa = truth["odi"] == odi, 1 / np.tan(np.pi / 2 * odi)
        ndi, square = truth["ndi"][own, None], watson.mean_square_cosine(kappa)
        sticks = Tissue(1, ((1, 1.7e-3, 0),), kappa).attenuation(b, cosines[own])
        along = square * cosines[own] ** 2 + (1 - square) * (1 - cosines[own] ** 2) / 2
        tissue[own] = ndi * sticks + (1 - ndi) * np.exp(-b * 1.7e-3 * (1 - ndi * (1 - along)))
    water = truth["fwf"][:, None]
    return (1 - water) * tissue + water * np.exp(-b * 3e-3), truth


def _noddi(
    gradients: Gradients, snr: float, slowdown: float, trials: int, rng: np.random.Generator
) -> Iterator[Finding]:
    signal, truth = noddi_voxels(gradients, trials, rng, slowdown)
    maps = fit_noddi(
        add_noise(signal, 1 / snr, rng),
        gradients,
        noise=1 / snr,
        noddi_dpar=1.7e-3 / slowdown,
        noddi_diso=3e-3 / slowdown,
        tissue_state="fixed" if slowdown > 1.5 else "living",
    )
    for key, true in truth.items():
        yield Finding("noddi", f"bias of {key}", np.mean(maps[key] - true))
        yield Finding("noddi", f"RMS error of {key}", np.sqrt(np.mean((maps[key] - true) ** 2)))


def _dki(
    gradients: Gradients, snr: float, slowdown: float, trials: int, rng: np.random.Generator
) -> Iterator[Finding]:
    tissues = {"WM": STICK_WM, "GM": CORTEX, "lesion": _LESION}
    signals = [
        own.slowed(slowdown).signal(gradients, random_axes(trials, rng)) for own in tissues.values()
    ]
    sigma = WM.s0 / snr
    maps = fit_dki(add_noise(np.array(signals), sigma, rng), gradients, noise=sigma)
    for row, (name, tissue) in enumerate(tissues.items()):
        for key, true in _true_kurtoses(tissue).items():
            yield Finding(f"dki, {name}", f"median {key}", np.median(maps[key][row]), truth=true)
            yield Finding(f"dki, {name}", f"SD of {key}", maps[key][row].std())
        yield Finding(f"dki, {name}", "regularised, %", 100 * maps["regularised"][row].mean())


def _true_kurtoses(tissue: Tissue) -> dict[str, float]:
    """Return the kurtoses from the curvature of ln E at a very low b."""
    b, cosines = 20.0, np.append([1, 0], (np.arange(100) + 0.5) / 100)
    once, twice = (np.log(tissue.attenuation(own, cosines)) for own in (b, 2 * b))
    along = 3 * (twice - 2 * once) / (2 * once - twice / 2) ** 2
    return {"mk": float(along[2:].mean()), "ak": float(along[0]), "rk": float(along[1])}


def _axial(
    gradients: Gradients, snr: float, slowdown: float, trials: int, rng: np.random.Generator
) -> Iterator[Finding]:
    if not gradients.timing:
        yield Finding("qspace", "rtap and rtpp", "no: they need the pulse timing")
        return
    q, radii, sigma = gradients.timing.q(gradients.b_max), (np.arange(400) + 0.5) / 400, WM.s0 / snr
    for name, tissue in (("WM", WM.slowed(slowdown)), ("GM", GM.slowed(slowdown))):
        signal = add_noise(tissue.signal(gradients, random_axes(trials, rng)), sigma, rng)
        maps, b = fit_qspace(signal, gradients, noise=sigma), gradients.b_max * radii**2
        for key, units, true in (
            ("rtap", "mm⁻²", 2 * np.pi * q**2 * np.mean(radii * tissue.attenuation(b, 0.0))),
            ("rtpp", "mm⁻¹", 2 * q * np.mean(tissue.attenuation(b, 1.0))),
        ):
            condition, median = f"qspace, {name}", np.median(maps[key])
            yield Finding(condition, f"median {key}, {units}", median, truth=float(true))
            yield Finding(condition, f"SD of {key}, {units}", maps[key].std())
