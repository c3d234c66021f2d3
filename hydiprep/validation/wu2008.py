"""Wu, Field and Alexander: Po and MSD by both methods, against SNR and against b_max."""

from collections.abc import Iterator

import numpy as np

from hydiprep import models
from hydiprep.acquisition import Gradients
from hydiprep.simulate.schemes import hydi, shelled
from hydiprep.simulate.tissues import add_noise
from hydiprep.validation.scoring import Experiment, Finding
from hydiprep.validation.wu2007 import SNRS

_DIFFUSIVITIES = {"fast": 1.15e-3, "slow": 0.45e-3}
_METHODS = {"3-D transform": models.fit_dsi, "direct": models.fit_qspace}
_DIRECTIONS = (3, 12, 12, 24, 50, 50, 50, 50)
_UNPLOTTED = (
    "The abstract gives no numbers in its text, so each value is set beside that of unbounded free"
    " diffusion, and its claims are tested as ratios."
)


def experiments(trials: int, rng: np.random.Generator) -> Iterator[Experiment]:
    gradients, by_snr, by_reach = hydi(), [], []
    for name, diffusivity in _DIFFUSIVITIES.items():
        for snr in SNRS:
            signal = add_noise(
                np.tile(np.exp(-gradients.bvals * diffusivity), (trials, 1)), 1 / snr, rng
            )
            maps = {
                method: fit(signal, gradients, noise=1 / snr) for method, fit in _METHODS.items()
            }
            by_snr += _findings(f"{name}, SNR {snr}", maps, gradients, diffusivity)
            ratio = maps["direct"]["rtop"].std() / maps["3-D transform"]["rtop"].std()
            by_snr.append(
                Finding(f"{name}, SNR {snr}", "SD of Po, direct over 3-D transform", ratio, "< 1")
            )
        # The five published values of b_max are the ends of four to eight evenly spaced shells.
        for count in range(4, 9):
            scheme = shelled(
                list(175 * np.arange(1, count + 1) ** 2), _DIRECTIONS[:count], 1, gradients.timing
            )
            maps = {
                method: fit(np.exp(-scheme.bvals * diffusivity)[None], scheme)
                for method, fit in _METHODS.items()
            }
            found = _findings(f"{name}, b_max {scheme.b_max:.0f}", maps, scheme, diffusivity)
            for transformed, direct, measure in zip(
                found[:2], found[2:], ("Po", "MSD"), strict=True
            ):
                biases = [abs(float(f.ours) - (f.truth or 0)) for f in (direct, transformed)]
                found.append(
                    Finding(
                        direct.condition,
                        f"bias of {measure}, direct over 3-D transform",
                        biases[0] / biases[1],
                        "< 1",
                    )
                )
            by_reach += found
    yield Experiment(
        "Wu et al. 2008, Figure 3: Po and MSD against SNR",
        f"Isotropic diffusion on the HYDI scheme. {_UNPLOTTED}",
        by_snr,
    )
    yield Experiment(
        "Wu et al. 2008, Figure 4: Po and MSD against b_max",
        f"The same without noise. {_UNPLOTTED}",
        by_reach,
    )


def _findings(
    condition: str, maps: dict[str, dict[str, np.ndarray]], gradients: Gradients, diffusivity: float
) -> list[Finding]:
    assert gradients.timing
    spread = diffusivity * gradients.timing.tau
    measures = (
        ("Po, mm⁻³", "rtop", 1, (4 * np.pi * spread) ** -1.5),
        ("MSD, µm²", "msd", 1e6, 6e6 * spread),
    )
    return [
        Finding(condition, f"{method}: {measure}", scale * own[key].mean(), truth=truth)
        for method, own in maps.items()
        for measure, key, scale, truth in measures
    ]
