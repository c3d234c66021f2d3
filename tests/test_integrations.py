"""Nipoppy, BABS, the BIDS validator, and schedulers of which only stand-ins can run here."""

import errno
import fcntl
import json
import os
import sys
from pathlib import Path

import pytest
import yaml

from hydiprep import __version__
from hydiprep.cli.parser import build_parser
from hydiprep.io.locks import Lock
from hydiprep.workflows import init_segmentation_wf
from tests.support import QUICK, ROOT, add_run, call, new_dataset, participant, record, table

NIPOPPY = ROOT / "integrations/nipoppy"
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


def install(folder, name, text):
    folder.mkdir(exist_ok=True)
    (folder / name).write_text(text)
    (folder / name).chmod(0o755)
    return os.environ | {"PATH": f"{folder}:{Path(sys.executable).parent}:{os.environ['PATH']}"}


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


def test_nipoppy_runs_and_tracks_the_shipped_pipeline(tmp_path):
    bids, study = new_dataset(tmp_path / "bids"), tmp_path / "study"
    for name in ("sub-01_ses-a", "sub-02_ses-a"):
        add_run(bids, name)
    env = install(tmp_path / "bin", "unused", "") | {"HOME": str(tmp_path)}

    def nipoppy(*words, status=0):
        return call("nipoppy", *words, "--study", study, env=env, status=status)

    assert "all valid" in call("nipoppy", "pipeline", "validate", NIPOPPY, env=env)
    nipoppy("init", "--bids-source", bids, "--mode", "copy")
    nipoppy("pipeline", "install", NIPOPPY)
    settings = study / "global_config.json"
    settings.write_text(settings.read_text().replace('"apptainer"', "null"))
    nipoppy("process", "--pipeline", "hydiprep", "--participant-id", "02")
    nipoppy("track-processing", "--pipeline", "hydiprep", "--pipeline-step", "track")
    nipoppy("process", "--pipeline", "hydiprep", "--pipeline-step", "group")
    status = table(study / "derivatives/processing_status.tsv")
    assert list(status.bids_participant_id[status.status == "SUCCESS"]) == ["sub-02"]
    assert (study / f"derivatives/hydiprep/{__version__}/output/group.html").exists()


def test_the_shipped_descriptions_are_those_of_this_version():
    descriptor = json.loads((NIPOPPY / "descriptor.json").read_text())
    assert descriptor.pop("container-image")["image"] == f"hydiprep:{__version__}"
    assert descriptor == json.loads(call("hydiprep", "--bids-exec-spec"))
    assert json.loads((NIPOPPY / "config.json").read_text())["VERSION"] == __version__
    babs = yaml.safe_load((ROOT / "integrations/babs.yaml").read_text())
    arguments = babs["bids_app_args"]
    words = [arguments.pop("$SUBJECT_SELECTION_FLAG"), "sub-01", *sum(arguments.items(), ())]
    assert build_parser().parse_args(["a", "b", "participant", *words]).mem == 8000
    assert babs["zip_foldernames"] == {"hydiprep": __version__.replace(".", "-")}


def test_results_of_a_scan_in_acpc_space_are_valid_bids(tmp_path):
    bids = new_dataset(tmp_path / "bids", DatasetType="derivative", GeneratedBy=[{"Name": "a"}])
    add_run(bids, "sub-01_space-ACPC_desc-preproc")
    participant(bids, tmp_path / "out", *QUICK)
    said = json.loads(call("bids-validator-deno", tmp_path / "out", "--format", "json"))
    assert [issue for issue in said["issues"]["issues"] if issue["severity"] == "error"] == []


@pytest.mark.parametrize(
    ("code", "held"), [(524, False), (errno.ENOLCK, False), (errno.EAGAIN, True)]
)
def test_only_a_held_lock_means_another_process(tmp_path, monkeypatch, code, held):
    def fail(*_):
        raise OSError(code, "flock")

    monkeypatch.setattr(fcntl, "flock", fail)
    assert bool(Lock(tmp_path / ".lock").acquire()) == held


def test_fsls_output_type_is_not_the_users(monkeypatch):
    monkeypatch.setenv("FSLOUTPUTTYPE", "NIFTI2_GZ")
    fast = init_segmentation_wf(segmenter="fast").get_node("fast")
    assert fast.inputs.environ["FSLOUTPUTTYPE"] == "NIFTI_GZ"
