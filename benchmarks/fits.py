"""The models against DIPY and SciPy, per voxel on one core. Peers get a subset."""

from collections.abc import Callable
from typing import Any

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.data import default_sphere
from dipy.direction import peaks_from_model
from dipy.reconst.dsi import DiffusionSpectrumModel
from dipy.reconst.dti import TensorModel
from dipy.reconst.gqi import GeneralizedQSamplingModel
from dipy.reconst.shm import QballModel
from scipy.interpolate import RectBivariateSpline
from scipy.optimize import least_squares
from scipy.stats import gmean

from benchmarks.harness import PAPER, Bench, Cost, report, report_race, timed
from hydiprep import models
from hydiprep.acquisition import Gradients
from hydiprep.models.microstructure.cylinder import cylinder_attenuation
from hydiprep.numerics.blocks import for_each_block
from hydiprep.simulate.schemes import cartesian, raguin
from hydiprep.simulate.tissues import add_noise, random_axes
from hydiprep.validation.raguin import cylinders
from hydiprep.validation.scoring import crossing

HYDI = PAPER.gradients


def _table(gradients: Gradients) -> Any:
    return gradient_table(gradients.bvals, bvecs=gradients.bvecs)


def _race(
    ours: Callable, theirs: Callable, signal: np.ndarray, subset: int
) -> tuple[Cost, Cost, slice]:
    """Return both costs per voxel, and which voxels the peer fitted."""
    some = slice(None, None, len(signal) // subset)
    ours(signal[:50]), theirs(signal[:2])
    own, peer = timed(lambda: ours(signal), 1, 2), timed(lambda: theirs(signal[some]), 1, 2)
    return (
        own._replace(seconds=own.seconds / len(signal)),
        peer._replace(seconds=peer.seconds / len(signal[some])),
        some,
    )


def _report(what: str, own: Cost, peer: Cost, target: str, detail: str = "") -> None:
    report_race(what, 1e6 * own.seconds, 1e6 * peer.seconds, target, detail, "µs a voxel")


def _peaks(model: Any) -> Callable[[np.ndarray], np.ndarray]:
    return lambda signal: peaks_from_model(
        model, signal, default_sphere, 0.5, 25, npeaks=3
    ).peak_dirs[:, 0]


def _scipy_biexp(signal: np.ndarray) -> np.ndarray:
    b = np.unique(HYDI.bvals) / 1000
    means = np.array([gmean(signal[:, HYDI.bvals == 1000 * own], axis=1) for own in b]).T

    def residual(p: np.ndarray, y: np.ndarray) -> np.ndarray:
        return p[0] * np.exp(-b * p[1]) + (1 - p[0]) * np.exp(-b * p[2]) + p[3] - y / y[0]

    bounds = [0, 0, 0, -1], [1, 5 / b[1], 5 / b[1], 1]
    return np.sqrt(
        [
            2 * least_squares(residual, [0.7, 1, 0.2, 0], bounds=bounds, args=[y]).cost / len(b)
            for y in means
        ]
    )


def _scipy_quaq(signal: np.ndarray) -> np.ndarray:
    """Fit one cylinder and two. The series is tabled once, as ours is."""
    gradients = raguin()
    assert gradients.timing
    x, time = np.linspace(0, 4, 60), np.linspace(0.02, 1, 60)
    across = RectBivariateSpline(x, time, cylinder_attenuation(x, time))
    reach = 2 * np.pi * 0.05 * gradients.timing.q(gradients.bvals)
    scale = gradients.timing.tau / 2.5

    def fibre(p: np.ndarray, theta: float, phi: float) -> np.ndarray:
        cosine = gradients.bvecs @ [
            np.sin(theta) * np.cos(phi),
            np.sin(theta) * np.sin(phi),
            np.cos(theta),
        ]
        return np.exp(-gradients.bvals * 1e-3 * p[0] * cosine**2) * across.ev(
            reach * np.sqrt(1 - cosine**2), p[1] * scale
        )

    def fit(y: np.ndarray) -> float:
        one = least_squares(lambda p: fibre(p, p[2], p[3]) - y, [1.5, 1.5, 1, 1]).x
        least_squares(
            lambda p: p[4] * fibre(p, p[2], p[3]) + (1 - p[4]) * fibre(p, p[5], p[6]) - y,
            [*one, 0.5, one[2] + 0.8, one[3]],
        )
        return 1e-3 * one[1]

    return np.array([fit(y / y[0]) for y in signal])


def run(bench: Bench) -> None:
    rng, brain = np.random.default_rng(0), bench.voxels
    nlls = TensorModel(_table(HYDI), fit_method="NLLS")
    own, peer, some = _race(
        lambda s: models.fit_tensor(s, HYDI), lambda s: nlls.fit(s).fa, brain, 3000
    )
    difference = np.median(np.abs(own.result["fa_all"][some] - peer.result))
    _report(
        "`tensor` (both fits) against DIPY's NLLS",
        own,
        peer,
        "≥ 20",
        f"median FA difference {difference:.0e}",
    )

    own, peer, some = _race(lambda s: models.fit_biexp(s, HYDI), _scipy_biexp, brain, 600)
    better = np.mean(own.result["rms"][some] <= 1.001 * peer.result + 1e-6)
    _report(
        "`biexp` against a SciPy loop",
        own,
        peer,
        "≥ 100",
        f"residual no worse in {better:.1%}",
    )

    lattice, outer = cartesian(), HYDI.is_b0 | (HYDI.bvals == HYDI.b_max)
    qball = _peaks(QballModel(_table(HYDI.select(outer)), 8))
    for name, target, gradients, fit, theirs, subset in (
        (
            "dsi",
            "≥ 50",
            lattice,
            models.fit_dsi,
            _peaks(DiffusionSpectrumModel(_table(lattice))),
            500,
        ),
        ("qball", "≥ 10", HYDI, models.fit_qball, lambda s: qball(s[:, outer]), 3000),
        (
            "gqi",
            "≥ 5",
            HYDI,
            models.fit_gqi,
            _peaks(GeneralizedQSamplingModel(_table(HYDI), method="standard")),
            3000,
        ),
    ):
        signal = crossing(gradients, 0, 30, 100_000, rng)[0]
        own, peer, _ = _race(
            lambda s, fit=fit, gradients=gradients: fit(s, gradients), theirs, signal, subset
        )
        # DIPY's peaks lie on its sphere's vertices, so their errors would not compare with ours.
        _report(f"`{name}` with peaks against DIPY's", own, peer, target)

    tubes = add_noise(
        np.array([cylinders(raguin(), axis[None]) for axis in random_axes(100, rng)]).repeat(
            300, 0
        ),
        0.02,
        rng,
    )
    own, peer, some = _race(
        lambda s: models.fit_quaq(s, raguin(), fibre_radius=50), _scipy_quaq, tubes, 100
    )
    medians = 1e3 * np.median(own.result["dperp"]), 1e3 * np.median(peer.result)
    _report(
        "`quaq` against a SciPy loop",
        own,
        peer,
        "≥ 50",
        "D⊥ {:.2f} against {:.2f}; true 2".format(*medians),
    )
    _against_the_machine(brain)


def _against_the_machine(brain: np.ndarray) -> None:
    square = np.ones((2048, 2048), np.float32)
    peak = 2 * 2048**3 / timed(lambda: square @ square, 1, 5).seconds
    # dsi's products: samples to 146 measures, then 45 harmonics to 321 directions.
    first, second = np.ones((102, 146), np.float32), np.ones((45, 321), np.float32)
    work = 2 * len(brain) * (first.size + second.size)

    def products(block: slice) -> None:
        (brain[block] @ first)[:, -45:] @ second

    alone = timed(lambda: for_each_block(products, *brain.shape), 1, 5)
    report(
        "`dsi`'s matrix products, of the machine's float32 rate",
        work / alone.seconds / peak,
        "≥ 0.5",
        f"{peak / 1e9:.0f} GFLOP/s a core",
    )
    whole = timed(lambda: models.fit_dsi(brain, HYDI), 1, 3)
    report(
        "the same over all of `fit_dsi`'s time",
        work / whole.seconds / peak,
        "≥ 0.5",
        "peak finding and scaling are the rest",
    )
    for fit in (models.fit_tensor, models.fit_biexp, models.fit_qspace, models.fit_csd):
        one, two = (
            timed(lambda fit=fit: fit(brain, HYDI), threads, 3).seconds for threads in (1, 2)
        )
        report(f"`{fit.__name__}` on two cores against one", one / two, "≥ 1.7")
