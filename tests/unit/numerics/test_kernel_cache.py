"""Compiled kernels follow their code, and need no room on the disk."""

import os
import resource
import sys

from hydiprep.execution import environment
from tests.commands import call

KERNEL = """
import helpers
from helpers import FACTOR
from hydiprep.numerics.kernels import kernel

@kernel
def work(x):
    return FACTOR * helpers.step(x)
"""
HELPERS = """
from hydiprep.numerics.kernels import helper
FACTOR = {factor}

@helper
def step(x):
    return x + {step}
"""


def result(folder, factor, step, **options):
    (folder / "helpers.py").write_text(HELPERS.format(factor=factor, step=step))
    script = "import kernels; print(kernels.work(1), len(kernels.work.stats.cache_hits))"
    env = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    return call(sys.executable, "-c", script, cwd=folder, env=env, **options).split()


def test_a_change_in_another_file_compiles_a_kernel_again(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNEL)
    found = [result(tmp_path, *own) for own in ((1, 1), (1, 1), (1, 2), (5, 2))]
    assert found == [["2", "0"], ["2", "1"], ["3", "0"], ["15", "0"]]


def test_a_kernel_runs_where_its_cache_cannot_be_written(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNEL)
    limit = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))}
    assert result(tmp_path, 1, 1, **limit) == ["2", "0"]


def test_the_cache_goes_to_the_work_folder_if_the_home_is_full(tmp_path):
    script = (
        f"import os, pathlib, {environment.__name__} as e; e.place_caches(pathlib.Path('work'));"
        " print(os.environ['NUMBA_CACHE_DIR'])"
    )
    env = {"HOME": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    limit = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))}
    assert call(sys.executable, "-c", script, env=env).startswith(str(tmp_path))
    assert call(sys.executable, "-c", script, env=env, **limit).startswith("work")
