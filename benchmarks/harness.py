"""Timing, memory, shared inputs and the table of results."""

import os
import resource
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

from hydiprep.io.images import Image, write_image
from hydiprep.numerics.blocks import use_resources
from hydiprep.resources import available_cpus
from hydiprep.simulate import Phantom, scan, true_maps
from hydiprep.simulate.datasets import Subject, write_dataset

CORES = available_cpus()
PAPER = Phantom(shape=(128, 128, 30))
MOVING = replace(PAPER, motion=2, eddy=0.01)
ROOT = Path(__file__).parents[1]


class Cost(NamedTuple):
    seconds: float
    gigabytes: float
    result: Any = None
    cores: float = 0  # busy on average, in a command

    def beside(self, other: "Cost") -> str:
        return f"{self.seconds:.1f} s against {other.seconds:.1f} s"


def _watch(work: Callable[[], Any], resident: Callable[[], int], pause: float = 0.05) -> Cost:
    peak, done = [0], threading.Event()

    def sample() -> None:
        while not done.wait(pause):
            with suppress(psutil.Error):
                peak[0] = max(peak[0], resident())

    watcher = threading.Thread(target=sample)
    watcher.start()
    started = time.perf_counter()
    try:
        result = work()
    finally:
        seconds = time.perf_counter() - started
        done.set()
        watcher.join()
    return Cost(seconds, peak[0] / 2**30, result)


def timed(work: Callable[[], Any], threads: int = CORES, repeats: int = 1) -> Cost:
    """Return the best of some runs of a function, and the memory that it added to this process."""
    own = psutil.Process()
    before = own.memory_info().rss
    with use_resources(threads):
        costs = [_watch(work, lambda: own.memory_info().rss - before) for _ in range(repeats)]
    return min(costs, key=lambda cost: cost.seconds)


def command(*words: Any, weigh: bool = True, **environment: str) -> Cost:
    """Run a program, and return its time and, with ``weigh``, its memory over all its processes.

    Weighing takes a tenth of a core, and so slows a program that leaves none idle.
    """
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    environment = {"PATH": path, "PYTHONDONTWRITEBYTECODE": ""} | environment

    def run() -> str:
        result = subprocess.run(
            list(map(str, words)),
            env=os.environ | environment,
            capture_output=True,
            text=True,
        )
        if result.returncode:
            raise RuntimeError(result.stderr)
        return result.stdout

    def memory() -> int:
        """Count once the pages that processes share."""
        return sum(child.memory_full_info().pss for child in psutil.Process().children(True))

    def cpu_seconds() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    before, cost = cpu_seconds(), _watch(run, memory if weigh else int, pause=0.25)
    return cost._replace(cores=(cpu_seconds() - before) / cost.seconds)


def mrtrix(*words: Any, threads: int = CORES) -> Cost:
    return command(*words, "-force", "-quiet", "-nthreads", threads if threads > 1 else 0)


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def report(what: str, ratio: float, target: str, detail: str = "", unit: str = "×") -> None:
    """Print a row. ``target`` is a bound such as ``≥ 20``, or empty."""
    met = not target or (
        ratio >= float(target[2:]) if target[0] == "≥" else ratio <= float(target[2:])
    )
    figure = f"{ratio:.0f}" if ratio >= 100 else f"{ratio:.3g}"
    print(
        f"| {what} | {figure}{unit} | {target}{'' if met else ' **missed**'} | {detail} |",
        flush=True,
    )


def report_race(
    what: str, own: float, peer: float, target: str, detail: str = "", unit: str = "s"
) -> None:
    """Print how many times faster we are, with both times."""
    times = f"{own:.3g} {unit} against {peer:.3g} {unit}"
    report(what, peer / own, target, f"{times}; {detail}" if detail else times)


@dataclass
class Bench:
    """A paper-size phantom on disk and in memory."""

    folder: Path

    @property
    def out(self) -> Path:
        return self.folder / "out"

    def participant(
        self, bids: Path, *options: object, code: Path = ROOT, weigh: bool = True
    ) -> Cost:
        """Analyse a dataset afresh. Each checkout's first run compiles its kernels."""
        shutil.rmtree(self.out, ignore_errors=True)
        own = {"PYTHONPATH": str(code), "NUMBA_CACHE_DIR": str(self.folder / "kernels" / code.name)}
        return command("hydiprep", bids, self.out, "participant", *options, weigh=weigh, **own)

    def dataset(self, name: str, phantom: Phantom) -> Path:
        if not (self.folder / name).exists():
            write_dataset(self.folder / name, [Subject("01", phantom)], truth=False)
        return self.folder / name

    def save(self, name: str, data: np.ndarray) -> Path:
        return write_image(self.folder / f"{name}.nii", data, PAPER.grid.affine)

    def load(self, name: str) -> np.ndarray:
        return Image(self.folder / f"{name}.nii").read()

    @cached_property
    def series(self) -> np.ndarray:
        return scan(PAPER).series

    @cached_property
    def truth(self) -> dict[str, np.ndarray]:
        return true_maps(PAPER)

    @property
    def mask(self) -> np.ndarray:
        return self.truth["mask"]

    @cached_property
    def voxels(self) -> np.ndarray:
        return self.series[self.mask]

    @cached_property
    def table(self) -> Path:
        """The gradients, as MRtrix3 takes them."""
        np.savetxt(
            self.folder / "table.b", np.column_stack([PAPER.gradients.bvecs, PAPER.gradients.bvals])
        )
        return self.folder / "table.b"
