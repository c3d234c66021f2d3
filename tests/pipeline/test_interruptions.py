"""Sharing folders with another run, and being killed."""

import signal

import psutil
import pytest

from hydiprep import resources
from tests.cases.processes import FULL, start
from tests.commands import participant
from tests.support import add_run, checksums, first_warning, new_dataset, record, sidecar


@pytest.fixture
def bids(tmp_path):
    root = new_dataset(tmp_path / "bids")
    add_run(root, "sub-01")
    return root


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
    said = process.communicate(timeout=120)[0]
    assert first_warning(tmp_path / "out", "sub-01", "worker-killed") in said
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
    said = process.communicate(timeout=120)[0]
    assert first_warning(tmp_path / "out", "sub-01", "worker-killed") in said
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
            whole["Findings"] = whole["PreprocessingFindings"]
            assert own.items() < whole.items() and "Verdict" not in own
        assert so_far.items() <= calm.items()
    participant(bids, out, *FULL)
    assert checksums(out / "sub-01/dwi") == calm


def test_a_worker_that_is_killed_while_it_draws_is_reported_and_the_next_run_draws(bids, tmp_path):
    out = tmp_path / "out"
    process = start(bids, out, *FULL, "--nprocs", "1", until="figures")
    psutil.Process(process.pid).children()[0].kill()
    assert "figures were not drawn" in process.communicate(timeout=120)[0]
    assert process.returncode == 1 and record(out, "sub-01")["status"] == "done"
    assert "sub-01: merge" not in participant(bids, out, *FULL, pictures=True)
    picture = next(out.glob("sub-01/figures/*.webp"))
    picture.write_bytes(b"")
    assert "up to date" not in participant(bids, out, *FULL)


def test_a_closed_pipe_and_ctrl_c_end_as_documented(bids, tmp_path):
    process = start(bids, tmp_path / "piped", *FULL, until="merge")
    process.stdout.close()
    assert process.wait(timeout=120) == 141
    process = start(bids, tmp_path / "stopped", *FULL, until="merge")
    process.send_signal(signal.SIGINT)
    said = process.communicate(timeout=120)[0]
    assert process.returncode == 130 and "sub-01: stopped" in said and "failed" not in said
