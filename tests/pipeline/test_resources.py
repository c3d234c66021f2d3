"""A run keeps to the memory, cores and folders that it was granted."""

import gzip
import os
import resource
import threading
import time
from pathlib import Path

import psutil
import pytest

from hydiprep.numerics.blocks import for_each_block, use_resources
from tests.cases.headers import header_only
from tests.cases.processes import FULL, start
from tests.commands import participant_process
from tests.support import QUICK, add_run, first_warning, new_dataset


def test_a_boastful_header_is_refused_under_a_memory_cap(tmp_path, rng):
    bids = new_dataset(tmp_path / "bids")
    # 7 GB are claimed, by a file just long enough that gzip could have held them.
    add_run(bids, "sub-01").write_bytes(
        gzip.compress(header_only((320, 320, 320, 52)) + rng.bytes(8_000_000), 1)
    )
    said = participant_process(
        bids,
        tmp_path / "out",
        status=1,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2 << 30,) * 2),
    )
    assert "sub-01_dwi.nii.gz: is truncated" in said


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


def test_a_full_disk_is_named(bids, tmp_path):
    said = participant_process(
        bids,
        tmp_path / "out",
        *QUICK,
        status=1,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (400_000,) * 2),
    )
    assert first_warning(tmp_path / "out", "sub-01", "disk-full") in said
    assert not list(tmp_path.glob("out/sub-01/dwi/*"))


def test_a_run_opens_no_connection_and_writes_only_where_it_should(bids, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(SPY)
    environment = {k: v for k, v in os.environ.items() if "NO_ET" not in k and k != "CI"}
    environment |= {
        "PYTHONPATH": str(tmp_path),
        "SPY_LOG": str(tmp_path / "spy"),
        "HOME": "/dev/null",
        "PYTHONDONTWRITEBYTECODE": "1",
    }
    participant_process(
        bids, tmp_path / "out", *FULL, "-w", tmp_path / "work", env=environment, cwd=bids
    )
    seen = set((tmp_path / "spy").read_text().splitlines())
    allowed = (
        str(tmp_path / "out"),
        str(tmp_path / "work"),
        os.environ["NUMBA_CACHE_DIR"],
        "/dev/null",
    )
    assert any("dwimap" in line for line in seen)
    assert not {line for line in seen if not line.startswith(allowed) and not Path(line).is_dir()}


def test_nprocs_bounds_every_pool(bids, tmp_path):
    process = start(bids, tmp_path / "out", *FULL, "--nprocs", "1", until="csd")
    (worker,) = psutil.Process(process.pid).children()
    assert worker.num_threads() == 1  # which also makes it safe to fork
    process.communicate()


def test_memory_bounds_threads_and_how_many_scans_run_at_once(bids, tmp_path):
    def blocks_and_threads(memory):
        def note(block):
            time.sleep(0.01)
            return block, threading.get_ident()

        with use_resources(4, memory):
            blocks, threads = zip(*for_each_block(note, 10**5, 100), strict=True)
        return blocks, len(set(threads))

    (small, few), (large, many) = blocks_and_threads(2**29), blocks_and_threads(2**33)
    assert small == large and (few, many) == (1, 4)
    add_run(bids, "sub-02")
    said = participant_process(bids, tmp_path / "out", *QUICK, "--mem", "1G")
    assert said.index("sub-01: finished") < said.index("sub-02")
