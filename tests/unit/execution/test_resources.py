"""Cores, memory, caches and work files."""

import os
from types import SimpleNamespace

import pytest

from hydiprep import resources
from hydiprep.execution.local.jobs import Job


def test_the_kernel_cache_falls_back_to_the_work_folder(tmp_path, monkeypatch):
    from hydiprep.execution.environment import place_caches

    monkeypatch.setattr(os, "environ", {"HOME": "/dev/null"})
    place_caches(tmp_path)
    assert os.environ["NUMBA_CACHE_DIR"].startswith(str(tmp_path / "kernels"))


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
