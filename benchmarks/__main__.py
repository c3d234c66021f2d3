"""``python -m benchmarks [SUITE ...]`` prints a Markdown table. Run nothing else meanwhile."""

import logging
import sys
import tempfile
import warnings
from pathlib import Path

from benchmarks import (
    anatomy,
    cohorts,
    commands,
    coregistration,
    corrections,
    fits,
    microstructure,
    release,
    skeleton,
)
from benchmarks.harness import CORES, Bench

SUITES = {
    "fits": fits.run,
    "corrections": corrections.run,
    "anatomy": anatomy.run,
    "commands": commands.run,  # its ratios add up the peers' times of the first three suites
    "coregistration": coregistration.run,
    "microstructure": microstructure.run,
    "additions": microstructure.share_of_the_run,
    "release": release.run,
    "cohorts": cohorts.run,
    "skeleton": skeleton.run,
    "growth": commands.growth,
    "hcp": commands.hcp,
}

if unknown := set(sys.argv[1:]) - set(SUITES):
    sys.exit(f"there is no suite {unknown.pop()}. Choose from {', '.join(SUITES)}.")
logging.disable(logging.WARNING)  # DIPY narrates every step
print(f"On {CORES} cores.\n\n| Measure | Result | Target | Notes |\n|---|---|---|---|", flush=True)
with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
    bench = Bench(Path(scratch))
    for name in sys.argv[1:] or SUITES:
        SUITES[name](bench)
