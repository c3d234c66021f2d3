"""``python -m benchmarks [SUITE ...]`` prints a Markdown table. Run nothing else meanwhile."""

import logging
import platform
import re
import sys
import tempfile
import warnings
from pathlib import Path

from benchmarks import (
    anatomy,
    chain,
    cohorts,
    commands,
    coregistration,
    corrections,
    fits,
    microstructure,
    release,
    reports,
    skeleton,
)
from benchmarks.harness import CORES, Bench

SUITES = {
    "fits": fits.run,
    "corrections": corrections.run,
    "anatomy": anatomy.run,
    "chain": chain.run,
    "commands": commands.first_run,
    "coregistration": coregistration.run,
    "microstructure": microstructure.run,
    "additions": microstructure.share_of_the_run,
    "release": release.run,
    "reports": reports.run,
    "cohorts": cohorts.run,
    "skeleton": skeleton.run,
    "growth": commands.growth,
    "hcp": commands.hcp,
}

if unknown := set(sys.argv[1:]) - set(SUITES):
    sys.exit(f"there is no suite {unknown.pop()}. Choose from {', '.join(SUITES)}.")
logging.disable(logging.WARNING)  # DIPY narrates every step
processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
print(f"On {CORES} cores of {processor[1] if processor else platform.machine()}.")
print("\n| Measure | Result | Target | Notes |\n|---|---|---|---|", flush=True)
with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
    bench = Bench(Path(scratch))
    for name in sys.argv[1:] or SUITES:
        SUITES[name](bench)
