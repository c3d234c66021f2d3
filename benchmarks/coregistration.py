"""Aligning a T1w, against ANTs' rigid registration.

ANTsPy pins old releases of NumPy, so it needs an environment of its own. Name that environment's
Python in ``HYDIPREP_ANTS_PYTHON``.
"""

import json
import os
from dataclasses import replace
from functools import partial

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from benchmarks.harness import CORES, PAPER, Bench, command, report, timed
from hydiprep.io.images import write_image
from hydiprep.models.microstructure.tensor import quick_tensor
from hydiprep.numerics.grid import Grid
from hydiprep.preproc.coregistration import coregister
from hydiprep.preproc.mask import mean_volume
from hydiprep.simulate import Receiver, head, scan

_T1W = Grid((176, 224, 176), from_matvec(np.eye(3), head.CENTRE - [88, 112, 88]))
_MOVES = (((6, -6, 5), (-7, 5, 5)), ((0, 0, 10), (10, 0, 0)), ((2, 1, -2), (1, -2, 1)))  # mm, °
# Like ours, it starts from the headers and is timed without reading. ITK's axes are LPS.
_PEER = """
import ants, json, sys, time
b0, t1w, mask = map(ants.image_read, sys.argv[2:5])
started = time.perf_counter()
found = ants.registration(
    b0, t1w, sys.argv[1], initial_transform="Identity", mask=mask, outprefix=sys.argv[5]
)
seconds = time.perf_counter() - started
move = ants.read_transform(found["fwdtransforms"][0]).apply_to_point
corners = [move(p) for p in ((-1, 0, 0), (0, -1, 0), (0, 0, 1), (0, 0, 0))]
print(json.dumps([seconds, [[-x, -y, z] for x, y, z in corners]]))
"""


def _ants(preset: str, bench: Bench) -> tuple[float, np.ndarray]:
    files = [bench.folder / name for name in ("b0.nii", "t1w.nii", "brain.nii", "ants")]
    python = os.environ["HYDIPREP_ANTS_PYTHON"]
    said = command(
        python, "-c", _PEER, preset, *files, ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS=str(CORES)
    )
    seconds, (*axes, origin) = json.loads(said.result)
    return seconds, from_matvec(np.subtract(axes, origin).T, origin)


def run(bench: Bench) -> None:
    if "HYDIPREP_ANTS_PYTHON" not in os.environ:
        print("| T1w against ANTs | skipped | | set HYDIPREP_ANTS_PYTHON |")
        return
    series, gradients = scan(replace(PAPER, receiver=Receiver(coil=2))).series, PAPER.gradients
    b0, weighted = (mean_volume(series, chosen) for chosen in (gradients.is_b0, ~gradients.is_b0))
    contrasts = [b0, weighted, quick_tensor(series, gradients)["fa"] * bench.mask]
    bench.save("b0", b0)
    bench.save("brain", bench.mask)
    points = _T1W.points()
    shares = head.tissue_shares(points.reshape(3, -1), (1, 1, 1)).reshape(4, *_T1W.shape)
    image = np.tensordot([600, 900, 150, 1300], shares, 1) * np.exp(
        points[1] / 200 - points[2] / 250
    )
    image = np.abs(image + np.random.default_rng(1).normal(0, 20, image.shape)).astype("f")
    brain = PAPER.grid.points()[:, bench.mask].T[::20]

    runs: dict[str, list[tuple[float, float]]] = {"ours": [], "QuickRigid": [], "Rigid": []}
    for shift, degrees in _MOVES:
        turn = Rotation.from_rotvec(degrees, degrees=True).as_matrix()
        to_head = from_matvec(turn, head.CENTRE - turn @ head.CENTRE + shift)
        grid = Grid(_T1W.shape, np.linalg.solve(to_head, _T1W.affine))
        write_image(bench.folder / "t1w.nii", image, grid.affine)
        own = timed(partial(coregister, image, grid, contrasts, PAPER.grid, bench.mask), repeats=2)
        for name, results in runs.items():
            seconds, matrix = (
                (own.seconds, own.result.matrix) if name == "ours" else _ants(name, bench)
            )
            error = np.linalg.norm(apply_affine(to_head @ matrix, brain) - brain, axis=1).mean()
            results.append((seconds, error))
    seconds, errors = np.transpose(runs.pop("ours"))
    for preset, results in runs.items():
        peer_seconds, peer_errors = np.transpose(results)
        report(
            f"T1w against ANTs' `{preset}`",
            peer_seconds.sum() / seconds.sum(),
            "≥ 1",
            f"{seconds.mean():.1f} s against {peer_seconds.mean():.1f} s; error up to "
            f"{errors.max():.2f} mm against {peer_errors.min():.2f} to {peer_errors.max():.2f} mm",
        )
