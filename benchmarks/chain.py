"""The default run beside one MRtrix3 script, each from start to end."""

from pathlib import Path

from benchmarks.harness import CORES, MOVING, Bench, Cost, command, report
from hydiprep.io.streamlines import read_streamlines
from hydiprep.simulate import Phantom


def _both(bench: Bench, bids: Path) -> tuple[Cost, Cost]:
    """The peer is given our mask for nothing, and draws as many streamlines as we did."""
    own, results = bench.participant(bids, weigh=False), bench.out / "sub-01/dwi"
    count = len(read_streamlines(next(results.glob("*_streamlines.tck")))[1])
    inputs = bids / "sub-01/dwi/sub-01_dwi", results / "sub-01_desc-brain_mask.nii.gz", count
    words = "bash", Path(__file__).with_suffix(".sh"), *inputs, bench.folder / "chain"
    return own, command(*words, weigh=False, MRTRIX_NTHREADS=str(CORES))


def run(bench: Bench) -> None:
    _both(bench, bench.dataset("coarse", Phantom(voxel_size=(6, 6, 6))))  # warms both
    own, peer = _both(bench, bench.dataset("paper", MOVING))
    steps = ", ".join(peer.result.splitlines())
    report(
        "Default run against MRtrix3's chain", peer.seconds / own.seconds, "≥ 5", own.beside(peer)
    )
    report("  the chain's cores busy", peer.cores, "", f"seconds: {steps}", unit="")
