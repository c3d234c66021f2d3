"""Schedulers and containers of which only stand-ins can run here."""

import sys

import pytest

from tests.cases.stand_ins import install
from tests.commands import call
from tests.support import QUICK, add_run, new_dataset, record, table

# The submitter; its array's directive, its task's variable, its answer, its dependency.
SCHEDULERS = {
    "sge": ("qsub", r"#\$ -t (\d+)-(\d+)", "SGE_TASK_ID", "{}.1-2:1", "-hold_jid 1,2"),
    "pbs": ("qsub", r"#PBS -J (\d+)-(\d+)", "PBS_ARRAY_INDEX", "{}[].a", "afterany:1[].a:2[].a"),
    "lsf": (
        "bsub",
        r'#BSUB -J "\w+\[(\d+)-(\d+)\]',
        "LSB_JOBINDEX",
        "Job <{}> is submitted to queue <a>.",
        "ended(1) && ended(2)",
    ),
}
STAND_IN = """#!{python}
import os, pathlib, re, subprocess, sys
script = sys.stdin.read() if sys.argv[0].endswith("bsub") else open(sys.argv[-1]).read()
log = pathlib.Path(sys.argv[0]).with_name("calls.txt")
print(*sys.argv[1:], file=log.open("a"), flush=True)
array = re.search({array!r}, script)
for task in range(int(array[1]), int(array[2]) + 1) if array else [None]:
    own = {{}} if task is None else {{{variable!r}: str(task)}}
    subprocess.run(["bash", "-c", script], env=os.environ | own, capture_output=True)
print({answer!r}.format(len(log.read_text().splitlines())))
"""


def stand_in(folder, scheduler):
    name, array, variable, answer, _ = SCHEDULERS[scheduler]
    for lister in ("qstat", "qselect", "bjobs"):
        install(folder, lister, "#!/bin/sh\n")
    script = STAND_IN.format(python=sys.executable, array=array, variable=variable, answer=answer)
    return install(folder, name, script)


@pytest.mark.parametrize("scheduler", SCHEDULERS)
def test_each_subject_gets_one_task_and_the_group_waits(tmp_path, scheduler):
    bids, out = new_dataset(tmp_path / "it's a $dataset"), tmp_path / "out"
    for label in ("01", "02", "03"):
        add_run(bids, f"sub-{label}")
    options = ("--preprocessed", "--models", "shells", "--scheduler", scheduler)
    env = stand_in(tmp_path / "bin", scheduler)
    call("hydiprep-slurm", bids, out, *options, "--max-array-size", 2, env=env)
    assert len(table(out / "group/qc.tsv")) == 3
    assert SCHEDULERS[scheduler][4] in (tmp_path / "bin/calls.txt").read_text().splitlines()[2]
    assert "nothing to submit" in call("hydiprep-slurm", bids, out, *options, env=env)


def test_the_container_decides_what_is_finished(tmp_path):
    add_run(bids := new_dataset(tmp_path / "bids"), "sub-01")
    stand_in(folder := tmp_path / "bin", "sge")
    # This machine has FAST, and the image does not.
    install(folder, "fast", "#!/bin/sh\nexit 1\n")
    inside = f'while [ "${{1##*.}}" != sif ]; do shift; done; shift; PATH=/bin {sys.executable}'
    env = install(folder, "apptainer", f'#!/bin/sh\n{inside} -m hydiprep "$@"\n')
    (image := tmp_path / "a.sif").write_text("an image")

    def submit(*more):
        options = (*QUICK, "--scheduler", "sge", "--container", image, *more)
        return call("hydiprep-slurm", bids, tmp_path / "out", *options, env=env)

    assert "1 of 1 subjects" in submit()
    assert record(tmp_path / "out", "sub-01")["protocol"]["segmenter"] == "hmrf"
    assert "nothing to submit" in submit()
    assert "participants-1.sh" in submit("--po-bmax", 4000, "--dry-run")
    image.write_text("another image")
    assert "participants-1.sh" in submit("--dry-run")
