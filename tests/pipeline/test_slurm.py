"""hydiprep-slurm, on a real one-node Slurm that listens on loopback only."""

import os
import shlex
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import pytest

from tests.commands import call, command, participant_process, program, unavailable
from tests.support import QUICK, add_run, new_dataset, record, table

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={state}/munge.socket
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
StateSaveLocation={state}
SlurmdSpoolDir={state}
SlurmctldPidFile={state}/slurmctld.pid
SlurmdPidFile={state}/slurmd.pid
MailProg=/bin/true
MaxArraySize=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000
PartitionName=all Nodes=ALL Default=YES State=UP
"""


def wait_until(condition, seconds):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "Slurm took too long"
        time.sleep(0.3)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@pytest.fixture(scope="module")
def slurm():
    if os.geteuid():
        unavailable("only root can start Slurm")
    daemons = []
    with tempfile.TemporaryDirectory() as folder:
        state = Path(folder)
        state.chmod(0o755)
        settings = CONFIGURATION.format(
            host=socket.gethostname().split(".")[0], state=state, ports=(free_port(), free_port())
        )
        (state / "slurm.conf").write_text(settings)
        environment = os.environ | {"SLURM_CONF": str(state / "slurm.conf"), "LOGNAME": "root"}

        def launch(name, *options):
            daemons.append(
                subprocess.Popen(
                    [program(name), *options],
                    env=environment,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                )
            )

        try:
            call("mungekey", "-c", "-k", state / "munge.key-file")
            launch(
                "munged",
                "-F",
                "-f",
                *(
                    f"--{name}={state}/munge.{name}"
                    for name in ("key-file", "socket", "pid-file", "log-file", "seed-file")
                ),
            )
            wait_until((state / "munge.socket").exists, 20)
            launch("slurmctld", "-D", "-c")
            launch("slurmd", "-D")
            wait_until(
                lambda: (
                    b"idle"
                    in subprocess.run(["sinfo"], env=environment, capture_output=True).stdout
                ),
                60,
            )
            yield environment
        finally:
            for daemon in reversed(daemons):
                daemon.terminate()
                daemon.wait()


@pytest.fixture
def bids(tmp_path):
    root = new_dataset(tmp_path / "it's $(touch x) a dataset")
    for label in ("01", "02", "03"):
        add_run(root, f"sub-{label}")
    return root


@pytest.mark.slurm
def test_an_array_with_a_corrupt_subject_and_then_the_group(slurm, bids, tmp_path):
    out, corrupt = tmp_path / "100% results", bids / "sub-02/dwi/sub-02_dwi.nii.gz"
    corrupt.write_bytes(corrupt.read_bytes()[:50_000])

    def submit(status=0):
        options = (*QUICK, "--nprocs", 1, "--sbatch=--mem-per-cpu=4G")
        return call("hydiprep-slurm", bids, out, *options, env=slurm, status=status)

    def drain():
        wait_until(lambda: not call("squeue", "--noheader", env=slurm), 240)

    call("scontrol", "update", "PartitionName=all", "State=DOWN", env=slurm)
    assert "3 of 3 subjects to run" in submit()
    assert "still queued" in submit(status=2)
    call("scontrol", "update", "PartitionName=all", "State=UP", env=slurm)
    drain()
    assert set(table(out / "group/seg-tissue_scalarstats.tsv").participant_id) == {
        "sub-01",
        "sub-03",
    }
    ((subject, status, reason),) = table(out / "group/missing.tsv")[
        ["participant_id", "status", "reason"]
    ].values
    assert (subject, status) == ("sub-02", "failed") and "truncated" in reason

    add_run(bids, "sub-02")
    assert "1 of 3 subjects to run" in submit()
    drain()
    assert table(out / "group/missing.tsv").empty
    assert "nothing to submit" in submit()


@pytest.mark.parametrize("plugin", ["SLURM", "MultiProc"])
@pytest.mark.slurm
def test_nipypes_own_plugins(slurm, bids, tmp_path, plugin):
    arguments = "plugin_args: {sbatch_args: --mem-per-cpu=1234M}"
    (tmp_path / "plugin.yml").write_text(f"plugin: {plugin}\n{arguments}\n")
    options = ("--preprocessed", "--models", "shells", "--participant-label", "01", "--nprocs", 1)
    participant_process(
        bids,
        tmp_path / "out",
        *options,
        "--work-dir",
        tmp_path / "work files",
        "--use-plugin",
        tmp_path / "plugin.yml",
        env=slurm,
        timeout=300,
    )
    assert record(tmp_path / "out", "sub-01")["status"] == "done"
    if plugin == "SLURM":
        jobs = call("scontrol", "show", "job", env=slurm).split("JobId=")
        assert any("JobName=shells" in job and "MinMemoryCPU=1234M" in job for job in jobs)


@pytest.mark.slurm
def test_a_refusal_of_sbatch_is_passed_on(slurm, bids, tmp_path):
    arguments = "plugin_args: {sbatch_args: --partition=none, max_tries: 0}"
    (tmp_path / "plugin.yml").write_text(f"plugin: SLURM\n{arguments}\n")
    options = (*QUICK, "--participant-label", "01", "--use-plugin", tmp_path / "plugin.yml")
    said = participant_process(bids, tmp_path / "out", *options, env=slurm, status=1, timeout=300)
    assert "sbatch refused" in said and "invalid partition" in said


@pytest.mark.parametrize("runtime", ["apptainer", "docker"])
def test_a_printed_script_passes_text_through_a_container_as_it_is(bids, tmp_path, runtime):
    text = '`touch y`; =cmd() "$HOME"'
    options = (
        "--container",
        "hydiprep.sif",
        "--runtime",
        runtime,
        "--species",
        text,
        "--partition",
        "long",
        "--dry-run",
    )
    script = (
        command("hydiprep-slurm", bids, tmp_path / "out", *options)
        .split("# ---- ")[1]
        .partition("\n")[2]
    )
    assert "#SBATCH --array=0-2" in script and "#SBATCH --partition=long" in script
    stand_in = tmp_path / runtime
    stand_in.write_text('#!/bin/sh\nprintf "%s\\n" "$@"')
    stand_in.chmod(0o755)
    words = call(
        "bash",
        "-c",
        script,
        cwd=tmp_path,
        env={"PATH": f"{tmp_path}:/usr/bin:/bin", "SLURM_ARRAY_TASK_ID": "2"},
    ).splitlines()
    assert {str(bids), f"--species={text}", "--participant-label=03", "hydiprep.sif"} <= set(words)
    assert any(word.endswith(f"={bids}:{bids}:ro") for word in words)
    assert not (tmp_path / "out").exists() and shlex.quote(str(bids)) in script


def test_a_model_that_only_the_container_has_gets_its_option_and_its_file(bids, tmp_path):
    (tmp_path / "atoms").mkdir()
    (atoms := tmp_path / "atoms/dictionary.txt").write_text("1 2 3")
    options = ("--container", "hydiprep.sif", "--models", "elsewhere", "--dry-run")
    options += ("--model-option", f"elsewhere.atoms={atoms}")
    script = command("hydiprep-slurm", bids, tmp_path / "out", *options)
    assert f"elsewhere.atoms={atoms}" in script and f"--bind={atoms.parent}:" in script
