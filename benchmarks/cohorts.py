"""Large datasets, made of copies of one small subject."""

import json
import shutil
from pathlib import Path

import numpy as np

from benchmarks.harness import Bench, command, report
from hydiprep.io.tables import read_own_table, write_table
from hydiprep.simulate import Phantom


def clone_inputs(source: Path, root: Path, count: int) -> Path:
    shutil.copytree(source, root)
    for label in (f"sub-{number:02}" for number in range(2, count + 1)):
        (root / label / "dwi").mkdir(parents=True)
        for path in (source / "sub-01/dwi").iterdir():
            (root / label / "dwi" / path.name.replace("sub-01", label)).symlink_to(path)
    rows = (
        {"participant_id": f"sub-{n:02}", "site": f"site{n % 5}", "age": 20 + n % 47}
        | {"group": "control" if n % 3 else "patient"}
        for n in range(1, count + 1)
    )
    write_table(root / "participants.tsv", rows)
    return root


def clone_results(source: Path, root: Path, count: int) -> Path:
    rng = np.random.default_rng(0)
    tables = {
        path.name: read_own_table(path) for path in source.glob("sub-01/dwi/*_scalarstats.tsv")
    }
    for label in (f"sub-{number:02}" for number in range(1, count + 1)):
        for name, rows in tables.items():
            varied = [
                row
                | {
                    key: float(row[key]) * rng.normal(1, 0.03)
                    for key in ("mean", "median")
                    if row[key] != "n/a"
                }
                for row in rows
            ]
            write_table(root / label / "dwi" / name.replace("sub-01", label), varied)
        for path in [
            *source.glob("sub-01/dwi/*_metrics.json"),
            *source.glob("sub-01/log/*_record.json"),
        ]:
            target = root / str(path.relative_to(source)).replace("sub-01", label)
            target.parent.mkdir(exist_ok=True)
            target.write_text(json.dumps(json.loads(path.read_text())).replace("sub-01", label))
    return root


def run(bench: Bench) -> None:
    one, folder = bench.dataset("one", Phantom(voxel_size=(4, 4, 4))), bench.folder
    command("hydiprep", one, folder / "one-out", "participant")
    start = ("participant", "--participant-label", "03", "--dry-run")
    datasets = [clone_inputs(one, folder / f"of{count}", count) for count in (5, 5000)]
    few, many = (
        min(command("hydiprep", bids, folder / "none", *start).seconds for _ in range(3))
        for bids in datasets
    )
    report("Starting one subject of 5,000 against one of 5", many / few, "≤ 2")
    small, large = (
        command(
            "hydiprep",
            clone_inputs(one, folder / f"of{n}", n),
            clone_results(folder / "one-out", folder / f"out{n}", n),
            "group",
            "--covariates",
            "age",
        )
        for n in (200, 2000)
    )
    report(
        "Group level of 2,000 subjects against 200",
        large.seconds / small.seconds,
        "≤ 11",
        f"{large.seconds:.0f} s",
    )
    report("  its memory", large.gigabytes, "≤ 2", unit=" GB")
