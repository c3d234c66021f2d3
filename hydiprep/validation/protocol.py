"""Rating a protocol before anyone is scanned."""

from collections.abc import Iterator

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.models import MODELS, Model, Undetermined
from hydiprep.numerics.harmonics import axis_angle
from hydiprep.settings import BUILT_IN_MODELS
from hydiprep.simulate.tissues import CORTEX, CSF, FIBRE, GM, STICK_WM, WM, add_noise, random_axes
from hydiprep.validation import microstructure
from hydiprep.validation.scoring import Experiment, Finding, count_peaks, crossing, resolved

_ANGLES = (0, 45, 60, 90)


def _reason_against(model: Model, gradients: Gradients, slowdown: float) -> str | None:
    reason = model.reason_against(gradients)
    if model.calibrate and not reason:
        tissues = (STICK_WM, CORTEX, CSF)
        signal = np.vstack([own.slowed(slowdown).signal(gradients, np.eye(3)) for own in tissues])
        try:
            model.calibrate(signal, gradients)
        except Undetermined as error:
            return str(error)
    return reason


def experiments(
    gradients: Gradients, snr: float, slowdown: float, trials: int, rng: np.random.Generator
) -> Iterator[Experiment]:
    reasons = {
        name: _reason_against(MODELS[name], gradients, slowdown)
        for name in BUILT_IN_MODELS
        if MODELS[name].by_default
    }
    support = [
        Finding(name, "runs", f"no: {reason}" if reason else "yes")
        for name, reason in reasons.items()
    ]
    yield Experiment("What the protocol supports", gradients.describe(), support)
    supported, sigma = [name for name, reason in reasons.items() if not reason], WM.s0 / snr
    tissues = {
        name: tissue.slowed(slowdown) for name, tissue in (("WM", WM), ("GM", GM), ("CSF", CSF))
    }
    pure = {
        name: add_noise(tissue.signal(gradients, random_axes(trials, rng)), sigma, rng)
        for name, tissue in tissues.items()
    }
    conditions = f"At a b0 SNR of {snr:g} in white matter, with no denoising."

    findings = []
    for estimator in (name for name in ("qspace", "dsi") if name in supported):
        for name in ("WM", "GM"):
            maps = MODELS[estimator].fit(pure[name], gradients, noise=sigma)
            for key, label, scale, truth in (
                ("po", "Po", 1, tissues[name].po(gradients.b_max)),
                ("md", "MD, 10⁻³ mm²/s", 1e3, tissues[name].md),
            ):
                findings.append(
                    Finding(
                        f"{estimator}, {name}",
                        f"median {label}",
                        scale * np.median(maps[key]),
                        truth=scale * truth,
                    )
                )
                findings.append(
                    Finding(f"{estimator}, {name}", f"SD of {label}", scale * maps[key].std())
                )
    if findings:
        yield Experiment(
            "Displacement measures",
            f"{conditions} The published dsi method is biased where the shells miss its lattice,"
            " its MD grossly so; qspace is the one to use.",
            findings,
        )

    yield from microstructure.experiments(gradients, supported, snr, slowdown, trials, rng)

    voxels, axes = zip(
        *(
            crossing(gradients, angle, snr, trials, rng, FIBRE.slowed(slowdown))
            for angle in _ANGLES
        ),
        strict=True,
    )
    signal, findings = np.vstack([*voxels, *[pure["GM"]] * 4, pure["CSF"]]), []
    for model in (
        MODELS[name]
        for name in supported
        if any(output.key == "peaks" for output in MODELS[name].outputs)
    ):
        peaks = model.fit(signal, gradients, **model.pick({"noise": sigma}))["peaks"]
        one, *crossed = np.split(peaks[: len(_ANGLES) * trials], len(_ANGLES))
        findings.append(
            Finding(
                model.name,
                "one fibre: mean error, degrees",
                axis_angle(one[:, :3], axes[0][0]).mean(),
            )
        )
        findings.append(
            Finding(
                model.name, "one fibre: false second peaks, %", 100 * np.mean(count_peaks(one) > 1)
            )
        )
        for angle, found, true in zip(_ANGLES[1:], crossed, axes[1:], strict=True):
            findings.append(
                Finding(
                    model.name,
                    f"crossings at {angle}° resolved, %",
                    100 * resolved(found, true).mean(),
                )
            )
    if findings:
        yield Experiment(
            "Fibres", f"{conditions} Resolved means exactly two peaks, each within 15°.", findings
        )
