"""Resuming, sharing folders, being killed, and keeping to what was granted."""

import json
import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import nibabel as nib
import psutil
import pytest

from hydiprep import resources
from hydiprep.execution.local.jobs import Job
from hydiprep.numerics.blocks import use_resources, voxel_blocks
from tests.support import (
    QUICK,
    add_run,
    checksums,
    derivative,
    new_dataset,
    participant,
    program,
    record,
    sidecar,
    slab,
)

FULL = ("--models", "tensor", "qspace", "csd")
SPY = """
import os, sys
def spy(event, args):
    named = event == "open" and isinstance(args[0], (str, os.PathLike))
    wrote = named and args[2] & (os.O_WRONLY | os.O_RDWR)
    if wrote or event in ("os.mkdir", "socket.connect", "socket.getaddrinfo", "socket.sendto"):
        what = event if event.startswith("socket") else os.path.abspath(args[0])
        os.write(LOG, f"{what}\\n".encode())
LOG = os.open(os.environ["SPY_LOG"], os.O_WRONLY | os.O_APPEND | os.O_CREAT)
sys.addaudithook(spy)
"""


@pytest.fixture
def bids(tmp_path):
    root = new_dataset(tmp_path / "bids")
    add_run(root, "sub-01")
    return root


def start(bids, out, *options, until):
    """Start a run, and return it once it has announced a step."""
    command = [program("hydiprep"), bids, out, "participant", *options]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert any(line.strip().endswith(until) for line in process.stdout)
    return process


def steps(said):
    return {line.split(": ")[1] for line in said.splitlines() if line.startswith("sub-01: ")}


def test_a_second_run_redoes_only_what_changed(bids, tmp_path):
    out = tmp_path / "out"
    participant(bids, out, *QUICK)
    assert steps(participant(bids, out, *QUICK, "--nprocs", 1)) == {"up to date"}
    before = checksums(out / "sub-01/dwi")
    redone = steps(participant(bids, out, *QUICK, "--po-bmax", 2500))
    assert {"qspace", "segmentation", "tables"} <= redone and not {"merge", "tensor"} & redone
    changed = {
        name for name, digest in checksums(out / "sub-01/dwi").items() if digest != before[name]
    }
    assert "sub-01_model-qspace_param-po_dwimap.nii.gz" in changed and not any(
        "tensor" in name for name in changed
    )

    (mine := derivative(out, "sub-01", "desc-mine_mask.nii.gz")).write_text("a user's own file")
    assert not {"merge", "tensor"} & steps(
        participant(bids, out, "--preprocessed", "--models", "tensor")
    )
    assert mine.exists() and not [*out.rglob("*qspace*"), *out.rglob("*seg-tissue*")]
    add_run(bids, "sub-01", 2 * slab()[0])
    assert {"merge", "tensor"} <= steps(
        participant(bids, out, "--preprocessed", "--models", "tensor")
    )


def test_a_new_version_reuses_nothing(bids, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import hydiprep\nhydiprep.__version__ = '99'")
    participant(bids, tmp_path / "out", *QUICK)
    assert {"merge", "tensor"} <= steps(
        participant(bids, tmp_path / "out", *QUICK, env=os.environ | {"PYTHONPATH": str(tmp_path)})
    )


def test_old_results_neither_look_current_nor_are_lost(bids, tmp_path):
    out = tmp_path / "out"
    add_run(bids, "sub-01_run-2")
    participant(bids, out, *QUICK)
    participant(bids, out, *QUICK, "--separate-all-dwis")
    assert nib.load(derivative(out, "sub-01", "desc-preproc_dwi.nii.gz")).shape[3] == 52
    kept = set(checksums(out / "sub-01/dwi", "*run-2*").values())
    derivative(bids, "sub-01_run-2", "dwi.nii.gz").write_bytes(b"")
    participant(bids, out, *QUICK, "--separate-all-dwis", status=1)
    assert not list(out.glob("sub-01/dwi/*run-2*"))
    assert kept <= set(checksums(out / "sub-01/log/outdated").values())


def test_results_survive_dropped_inputs_and_a_clashing_selection(tmp_path):
    bids = new_dataset(tmp_path / "bids")
    out = tmp_path / "out"
    quick = ("--preprocessed", "--models", "shells")
    first = add_run(bids, "sub-01_ses-1")
    for acq in "abcd":
        add_run(bids, f"sub-01_ses-2_acq-{acq}")

    def run(*options, status=0, acq="ab"):
        (tmp_path / "filter.json").write_text(json.dumps({"dwi": {"acq": [None, *acq]}}))
        return participant(
            bids,
            out,
            *quick,
            "--bids-filter-file",
            tmp_path / "filter.json",
            *options,
            status=status,
        )

    run()
    before = checksums(out / "sub-01", "*.nii.gz")
    first.unlink()
    first.symlink_to("dropped")
    shutil.rmtree(out / "sub-01/figures")
    run("--session-label", 2)
    assert list(out.glob("sub-01/figures/*ses-2*.webp"))
    said = run(status=1, acq="cd")
    assert "left as they are" in said and "already holds the results" in said
    assert checksums(out / "sub-01", "*.nii.gz") == before


def test_subjects_share_folders_but_one_subject_has_one_job(bids, tmp_path):
    add_run(bids, "sub-02")
    shared = (bids, tmp_path / "out", *FULL, "-w", tmp_path / "work", "--participant-label")
    first = start(*shared, "01", until="denoise")
    (worker,) = psutil.Process(first.pid).children()
    worker.suspend()
    assert f"being processed by process {first.pid}" in participant(*shared, "01", status=1)
    second = start(*shared, "02", until="merge")
    worker.resume()
    for process in (first, second):
        assert "1 of 1 scan finished" in process.communicate()[0]
    maps = [
        list(dict(sorted(checksums(tmp_path / f"out/sub-{s}/dwi", "*.nii.gz").items())).values())
        for s in ("01", "02")
    ]
    assert maps[0] == maps[1] != []


def test_a_killed_worker_fails_its_scan_and_the_next_one_runs(bids, tmp_path):
    add_run(bids, "sub-02")
    process = start(bids, tmp_path / "out", *FULL, "--nprocs", "1", until="sub-01: denoise")
    psutil.Process(process.pid).children()[0].kill()
    assert "its worker was killed" in process.communicate(timeout=120)[0]
    assert process.returncode == 1
    assert [record(tmp_path / "out", f"sub-{s}")["status"] for s in ("01", "02")] == [
        "failed",
        "done",
    ]


@pytest.mark.skipif(resources.available_cpus() < 2, reason="lanes need two cores")
def test_a_killed_lane_fails_its_scan_and_leaves_no_process(bids, tmp_path):
    process = start(bids, tmp_path / "out", *FULL, "--nprocs", "2", until="sub-01: denoise")
    (worker,) = psutil.Process(process.pid).children()
    first, second = worker.children()
    second.kill()
    assert "its worker was killed" in process.communicate(timeout=120)[0]
    assert process.returncode == 1 and record(tmp_path / "out", "sub-01")["status"] == "failed"
    assert not first.is_running() or first.status() == psutil.STATUS_ZOMBIE
    assert "1 of 1 scan finished" in participant(bids, tmp_path / "out", *FULL)


def test_after_being_killed_at_several_points_a_rerun_gives_the_same_maps(bids, tmp_path):
    participant(bids, tmp_path / "calm", *FULL, "--nprocs", 1)
    calm, out = checksums(tmp_path / "calm/sub-01/dwi"), tmp_path / "out"
    for step, how in (
        ("denoise", signal.SIGKILL),
        ("finish", signal.SIGTERM),
        ("qspace", signal.SIGKILL),
        ("tables", signal.SIGKILL),
    ):
        process = start(bids, out, *FULL, until=step)
        workers = psutil.Process(process.pid).children()
        process.send_signal(how)
        process.communicate(timeout=60)  # which returns only when the workers have gone too
        assert workers and process.returncode in (-how, 128 + how)
        so_far = checksums(out / "sub-01/dwi", "sub-*")
        if so_far.pop("sub-01_desc-qc_metrics.json", None):  # it gains the verdict at the end
            whole, own = (sidecar(o, "sub-01", "desc-qc_metrics") for o in (tmp_path / "calm", out))
            assert own.items() < whole.items() and "Verdict" not in own
        assert so_far.items() <= calm.items()
    participant(bids, out, *FULL)
    assert checksums(out / "sub-01/dwi") == calm


def test_a_full_disk_is_named(bids, tmp_path):
    said = participant(
        bids,
        tmp_path / "out",
        *QUICK,
        status=1,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (400_000,) * 2),
    )
    assert "the disk is full" in said and not list(tmp_path.glob("out/sub-01/dwi/*"))


def test_a_run_opens_no_connection_and_writes_only_where_it_should(bids, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(SPY)
    environment = {k: v for k, v in os.environ.items() if "NO_ET" not in k and k != "CI"}
    environment |= {
        "PYTHONPATH": str(tmp_path),
        "SPY_LOG": str(tmp_path / "spy"),
        "HOME": "/dev/null",
        "PYTHONDONTWRITEBYTECODE": "1",
    }
    participant(bids, tmp_path / "out", *FULL, "-w", tmp_path / "work", env=environment, cwd=bids)
    seen = set((tmp_path / "spy").read_text().splitlines())
    allowed = (
        str(tmp_path / "out"),
        str(tmp_path / "work"),
        os.environ["NUMBA_CACHE_DIR"],
        "/dev/null",
    )
    assert any("dwimap" in line for line in seen)
    assert not {line for line in seen if not line.startswith(allowed) and not Path(line).is_dir()}


def test_the_kernel_cache_falls_back_to_the_work_folder(tmp_path, monkeypatch):
    from hydiprep.execution.environment import place_caches

    monkeypatch.setattr(os, "environ", {"HOME": "/dev/null"})
    place_caches(tmp_path)
    assert os.environ["NUMBA_CACHE_DIR"].startswith(str(tmp_path / "kernels"))


def test_nprocs_bounds_every_pool(bids, tmp_path):
    process = start(bids, tmp_path / "out", *FULL, "--nprocs", "1", until="csd")
    (worker,) = psutil.Process(process.pid).children()
    assert worker.num_threads() == 2  # the one that works, and the one that waits for the parent
    process.communicate()


def test_only_a_few_failures_keep_their_work_files(tmp_path):
    for number in range(9):
        job = Job(SimpleNamespace(prefix=f"sub-{number}"), tmp_path, tmp_path, 1, 1)
        job.scratch.mkdir(parents=True)
        job.shelve_scratch()
    assert len(list((tmp_path / "scans").iterdir())) == 5


@pytest.mark.parametrize(
    ("membership", "files", "slurm", "cpus", "megabytes"),
    [
        (
            "0::/job/step",
            {
                "job/cpu.max": "250000 100000",
                "job/step/cpu.max": "max 100000",
                "job/memory.max": 700 << 20,
            },
            {},
            3,
            700,
        ),
        (
            "3:cpu,cpuacct:/a\n2:memory:/a",
            {
                "cpu,cpuacct/a/cpu.cfs_quota_us": 200000,
                "cpu,cpuacct/a/cpu.cfs_period_us": 100000,
                "memory/a/memory.limit_in_bytes": 300 << 20,
            },
            {},
            2,
            300,
        ),
        ("0::/", {}, {"CPUS_PER_TASK": "4", "MEM_PER_CPU": "100"}, 4, 400),
        ("0::/", {}, {"MEM_PER_NODE": "900"}, 8, 900),
    ],
)
def test_defaults_come_from_what_is_granted(
    tmp_path, monkeypatch, membership, files, slurm, cpus, megabytes
):
    for name, content in (files | {"own": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(content))
    monkeypatch.setattr(resources, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(resources, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(os, "environ", {f"SLURM_{key}": value for key, value in slurm.items()})
    assert (resources.available_cpus(), resources.available_memory() >> 20) == (cpus, megabytes)


def test_memory_bounds_blocks_and_how_many_scans_run_at_once(bids, tmp_path):
    with use_resources(4, 2**30):
        assert voxel_blocks(10**6, 500)[0].stop < voxel_blocks(10**6, 50)[0].stop
    add_run(bids, "sub-02")
    said = participant(bids, tmp_path / "out", *QUICK, "--mem", "1G")
    assert said.index("sub-01: finished") < said.index("sub-02")


def test_help_imports_nothing_heavy():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "hydiprep", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "--po-bmax" in result.stdout and "hydiprep.cli.parser" in result.stderr
    assert "numpy" not in result.stderr and "nipype" not in result.stderr
