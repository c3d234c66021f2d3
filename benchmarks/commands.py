"""The whole command: its first run, and as the scan grows."""

import shutil
from dataclasses import replace

from benchmarks.harness import PAPER, ROOT, Bench, report
from hydiprep.simulate import Phantom
from hydiprep.simulate.schemes import SCHEMES

_EXAMPLE = ROOT / "bids_examples/hydi"


def first_run(bench: Bench) -> None:
    shutil.rmtree(bench.folder / "kernels", ignore_errors=True)
    first, second = bench.participant(_EXAMPLE), bench.participant(_EXAMPLE)
    extra = first.seconds - second.seconds
    report("A first run, compiling, costs more by", extra, "≤ 60", first.beside(second), " s")


def growth(bench: Bench) -> None:
    shrink = 10 ** (-1 / 3)
    finer = replace(PAPER, voxel_size=(2 * shrink, 2 * shrink, 3 * shrink), shape=(276, 276, 65))
    bench.participant(_EXAMPLE)
    small, large = (
        bench.participant(bench.dataset(*case)) for case in (("still", PAPER), ("finer", finer))
    )
    report(
        "Time at ten times the voxels", large.seconds / small.seconds, "≤ 11", large.beside(small)
    )
    report("Memory at ten times the voxels", large.gigabytes / small.gigabytes, "≤ 11")


def hcp(bench: Bench) -> None:
    bids = bench.dataset("hcp", Phantom(SCHEMES["hcp"](), (1.25, 1.25, 1.25), (145, 174, 145)))
    cost = bench.participant(bids, "--mem", "12G")
    report(
        "Memory of a default run at HCP size",
        cost.gigabytes,
        "≤ 12",
        f"{cost.seconds:.0f} s",
        " GB",
    )
