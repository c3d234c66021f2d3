"""NODDI against AMICO, and kurtosis against DIPY: per voxel on one core, with both sides warm.

AMICO is licensed for research only. Set ``HYDIPREP_AMICO_PYTHON`` to a Python that has it.
"""

import os
from pathlib import Path

import numpy as np
from dipy.reconst.dki import DiffusionKurtosisModel

from benchmarks.harness import PAPER, Bench, command, report, report_race, rms, timed
from hydiprep.acquisition import Gradients, write_gradients
from hydiprep.io.images import Image, write_image
from hydiprep.models import fit_dki, fit_noddi
from hydiprep.simulate.schemes import SCHEMES
from hydiprep.simulate.tissues import PAPER_NOISE, add_noise
from hydiprep.validation.microstructure import noddi_voxels

_KEYS, _AFFINE = ("ndi", "odi", "fwf"), np.diag([-2.0, 2, 2, 1])
# Only its fit is timed: not its set-up, its kernels or its files.
_PEER = """
import amico, os, sys, time
os.chdir(sys.argv[1])
amico.setup()
run = amico.Evaluation()
run.set_config("nthreads", 1)
amico.util.fsl2scheme("dwi.bval", "dwi.bvec", "dwi.scheme")
run.load_data("dwi.nii", "dwi.scheme", b0_thr=0)
run.set_model("NODDI")
run.generate_kernels(regenerate=True)
run.load_kernels()
started = time.perf_counter()
run.fit()
seconds = time.perf_counter() - started
run.save_results()
print(seconds)
"""


def _amico(
    python: str, folder: Path, signal: np.ndarray, gradients: Gradients
) -> tuple[dict, float]:
    """Return its maps, and its seconds per voxel."""
    folder.mkdir()
    write_image(folder / "dwi.nii", 1000 * signal.reshape(10, -1, 1, len(gradients)), _AFFINE)
    write_gradients(gradients, _AFFINE, folder / "dwi")
    seconds = float(command(python, "-c", _PEER, folder).result.split()[-1])
    files = {key: next(folder.rglob(f"fit_{key.upper()}.nii.gz")) for key in _KEYS}
    return {key: Image(path).read().ravel() for key, path in files.items()}, seconds / len(signal)


def _noddi(bench: Bench, python: str) -> None:
    for name in ("hydi", "abcd", "ukb"):
        gradients, rng = SCHEMES[name](), np.random.default_rng(0)
        signal, truth = noddi_voxels(gradients, 5000, rng)
        signal = add_noise(signal, 1 / 30, rng)
        brain = np.tile(signal, (20, 1))  # our set-up is timed too, as a brain would share it out
        own = timed(lambda s=brain, g=gradients: fit_noddi(s, g, noise=1 / 30), 1, 2)
        theirs, seconds = _amico(python, bench.folder / f"amico-{name}", signal, gradients)
        errors = (
            ", ".join(f"{rms(maps[key][: len(signal)] - truth[key]):.3f}" for key in _KEYS)
            for maps in (own.result, theirs)
        )
        detail = "RMS errors of ndi, odi, fwf: {} against {}".format(*errors)
        what = f"`noddi` against AMICO, {name}"
        report_race(what, own.seconds, seconds * len(brain), "≥ 20", detail)
    walks = Path(os.environ.get("HYDIPREP_TEST_DATA", "../shared/data"), "montecarlo")
    if walks.is_dir():
        bvals, bvecs, signal, truth = (
            np.loadtxt(walks / f"{name}.txt") for name in ("bvals", "bvecs", "signals", "fractions")
        )
        gradients = Gradients(bvals, bvecs)
        theirs = _amico(python, bench.folder / "amico-walks", signal, gradients)[0]
        ours, peer = (rms(maps["ndi"] - truth) for maps in (fit_noddi(signal, gradients), theirs))
        detail = f"{ours:.4f} against {peer:.4f}"
        report("RMS error of `ndi` on random walks, over AMICO's", ours / peer, "≤ 1", detail)


def run(bench: Bench) -> None:
    gradients, brain = PAPER.gradients, bench.voxels
    used = gradients.bvals < 3400
    model, some = DiffusionKurtosisModel(gradients.select(used).to_dipy()), brain[::100, used]

    def theirs() -> None:
        fit = model.fit(some)
        fit.mk(), fit.ak(), fit.rk()

    own = timed(lambda: fit_dki(brain, gradients, noise=PAPER_NOISE), 1, 2).seconds / len(brain)
    peer = timed(theirs, 1, 2).seconds / len(some)
    what = "`dki` against DIPY, with three kurtoses"
    report_race(what, 1e6 * own, 1e6 * peer, "≥ 50", unit="µs a voxel")
    if python := os.environ.get("HYDIPREP_AMICO_PYTHON"):
        _noddi(bench, python)
    else:
        print("| `noddi` against AMICO | not run | | set HYDIPREP_AMICO_PYTHON |")


def share_of_the_run(bench: Bench) -> None:
    bids, costs = bench.dataset("paper", PAPER), {}
    others = ("tensor", "shells", "biexp", "dsi", "qspace", "qball", "gqi", "decon", "csd")
    for number, options in enumerate([(), ("--models", *others)] * 3):
        cost = command("hydiprep", bids, bench.folder / f"run{number}", "participant", *options)
        costs[options] = min(cost, costs.get(options, cost))
    default, without = costs.values()
    detail = f"{default.seconds:.1f} s against {without.seconds:.1f} s"
    report(
        "Default run, over that without `noddi` and `dki`",
        default.seconds / without.seconds,
        "≤ 1.15",
        detail,
    )
    report("Its memory", default.gigabytes, "≤ 2", unit=" GB")
