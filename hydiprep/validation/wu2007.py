"""Wu and Alexander 2007: Figures 6 and 7, and Tables 3, 5 and 6."""

from collections.abc import Iterator

import numpy as np

from hydiprep import models
from hydiprep.anatomy.segmentation.hmrf import TISSUES, segment_tissues, suppress_edge_voxels
from hydiprep.numerics.harmonics import axis_angle
from hydiprep.preproc import brain_mask, estimate_noise
from hydiprep.simulate import Phantom, scan
from hydiprep.simulate.schemes import hydi
from hydiprep.simulate.tissues import FIBRE
from hydiprep.validation.scoring import Experiment, Finding, count_peaks, crossing

SNRS = (10, 20, 30, 40, 50, 100)
_MICRO = "10⁻⁶ mm²/s"

# Measure, the key of our map, then the published values in WM and in GM.
_TABLE_3 = (
    ("Po", "po", 0.113, 0.076),
    ("FA, inner shells", "fa_inner", 0.505, 0.299),
    ("FA, all shells", "fa_all", 0.671, 0.329),
    (f"MSD/6Δ, {_MICRO}", "msd", 701, 679),
    (f"MD, inner shells, {_MICRO}", "md_inner", 660, 778),
    (f"MD, all shells, {_MICRO}", "md_all", 564, 799),
)
_TABLE_5 = (
    (
        "arithmetic mean",
        "mean_arithmetic",
        (742, 587, 301, 169, 121, 97),
        (962, 727, 317, 122, 70, 60),
    ),
    (
        "geometric mean",
        "mean_geometric",
        (742, 583, 282, 142, 93, 72),
        (962, 723, 307, 103, 53, 44),
    ),
    (f"Da, {_MICRO}", "adc_arithmetic", (609, 410, 203, 93), (760, 600, 341, 122)),
    (f"Dg, {_MICRO}", "adc_geometric", (656, 468, 246, 113), (785, 657, 396, 143)),
)
_TABLE_6 = (
    ("f1", "ffast", 0.74, 0.74),
    ("f2", "fslow", 0.26, 0.26),
    (f"D1, {_MICRO}", "dfast", 996, 1067),
    (f"D2, {_MICRO}", "dslow", 144, 377),
)


def experiments(trials: int, rng: np.random.Generator) -> Iterator[Experiment]:
    gradients = hydi()

    def peaks(signal: np.ndarray, snr: float) -> dict[str, np.ndarray]:
        dsi = models.fit_dsi(signal, gradients, noise=FIBRE.s0 / snr)
        return {"DSI": dsi["peaks"], "q-ball": models.fit_qball(signal, gradients)["peaks"]}

    errors, counts = [], []
    for snr in SNRS:
        signal, axes = crossing(gradients, 0, snr, trials, rng)
        for method, found in peaks(signal, snr).items():
            error = axis_angle(found[:, :3], axes[0]).mean()
            errors.append(
                Finding(
                    f"SNR {snr}",
                    f"{method}: mean error, degrees",
                    error,
                    "< 5" if snr >= 20 else None,
                )
            )
    yield Experiment(
        "2007, Figure 6: angular error against SNR",
        "One randomly turned fibre on the HYDI scheme. The text gives only a bound.",
        errors,
    )
    for angle, published in ((45, 1), (60, "between 1 and 2"), (75, "between 1 and 2"), (90, 2)):
        for method, found in peaks(crossing(gradients, angle, 30, trials, rng)[0], 30).items():
            counts.append(
                Finding(
                    f"{angle}°", f"{method}: fibres found", count_peaks(found).mean(), published
                )
            )
    yield Experiment(
        "2007, Figure 7: fibres found against angle", "Two equal fibres at an SNR of 30.", counts
    )
    yield from _tables(int(rng.integers(2**31)))


def _tables(seed: int) -> Iterator[Experiment]:
    phantom = Phantom(shape=(96, 112, 10), seed=seed)
    series, gradients, zooms = scan(phantom).series, phantom.gradients, phantom.grid.zooms
    mask = brain_mask(series, gradients, zooms)
    signal, noise = series[mask], estimate_noise(series, gradients, mask)[0]
    maps = models.fit_dsi(signal, gradients, noise=noise)
    for fit in (models.fit_tensor, models.fit_shells, models.fit_biexp):
        maps |= fit(signal, gradients)
    assert gradients.timing
    maps["msd"] /= 6 * gradients.timing.big_delta  # as the paper has it
    po = np.zeros(mask.shape)
    po[mask] = maps["po"]
    classes = segment_tissues(suppress_edge_voxels(po, series[..., 0], mask), mask, zooms)[
        mask
    ].argmax(axis=1)

    def findings(table: tuple) -> Iterator[Finding]:
        for measure, key, *published in table:
            for tissue, values in zip(("WM", "GM"), published, strict=True):
                ours = maps[key][classes == TISSUES.index(tissue)].mean(axis=0) * (
                    1e6 if _MICRO in measure else 1
                )
                if not np.ndim(ours):
                    yield Finding(tissue, measure, ours, values)
                    continue
                for k, pair in enumerate(zip(ours, values, strict=True)):
                    yield Finding(
                        (
                            f"{tissue}, shells {k} to {k + 2}"
                            if "adc" in key
                            else f"{tissue}, shell {k}"
                        ),
                        measure,
                        *pair,
                    )

    caveat = (
        "Means over tissues segmented from DSI's Po, with no preprocessing. The paper's values are"
        " from living brains and ours from the phantom, whose tissues take their fractions, mean"
        " diffusivities and S0 from these tables. Its grey matter is isotropic, and its anisotropy"
        " is our choice."
    )
    for number, table in ((3, _TABLE_3), (5, _TABLE_5), (6, _TABLE_6)):
        yield Experiment(f"2007, Table {number}", caveat, list(findings(table)))
