import fcntl
import gc
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg  # noqa: F401, so that its BLAS is limited too
from hypothesis import settings
from threadpoolctl import threadpool_limits

from tests.figures import PENDING

# Before Numba and Nipype are imported: one kernel cache for the tests and the commands they start.
os.environ.setdefault("NUMBA_CACHE_DIR", str(Path(__file__).parents[1] / ".numba_cache"))
os.environ.update(NIPYPE_NO_ET="1", NO_ET="1")
# As in hydiprep's own workers. The variables reach xdist's workers, which start later.
os.environ.update(MALLOC_MMAP_THRESHOLD_=str(2**25), MALLOC_TRIM_THRESHOLD_=str(2**27))
threadpool_limits(1)

pytest.register_assert_rewrite("tests.commands", "tests.browser", "tests.cases")
pytest_plugins = ["tests.durations"]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(2007)


@pytest.fixture(scope="session")
def real_data():
    from tests.commands import unavailable
    from tests.support import ROOT

    folder = Path(os.environ.get("HYDIPREP_TEST_DATA", ROOT / "../shared/data")).resolve()
    if not folder.is_dir():
        unavailable(f"there are no real scans in {folder}; set HYDIPREP_TEST_DATA")
    return folder


@pytest.fixture(scope="session")
def shared_folder(tmp_path_factory, worker_id):
    """Return a function that fills a named folder once, for every file and worker that asks.

    Tests only read such a folder. One that must change it takes a copy.
    """
    base = tmp_path_factory.getbasetemp()
    root = (base if worker_id == "master" else base.parent) / "shared"
    root.mkdir(exist_ok=True)

    def filled(name, fill):
        folder, done = root / name, root / f"{name}.done"
        with (root / f"{name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not done.exists():
                shutil.rmtree(folder, ignore_errors=True)
                folder.mkdir()
                fill(folder)
                done.touch()
        return folder

    return filled


@pytest.fixture(autouse=True)
def _keep_figures(record_property):
    yield
    while PENDING:
        record_property(*PENDING.pop(0))


def pytest_collection_finish():
    gc.freeze()  # or each collection would search all of the libraries' objects


def pytest_terminal_summary(terminalreporter):
    reports = [
        r for r in terminalreporter.stats.get("", ()) if r.when == "teardown" and r.user_properties
    ]
    if reports:
        terminalreporter.section("measured figures")
    for report in sorted(reports, key=lambda report: report.nodeid):
        figures = "; ".join(f"{label} {value}" for label, value in report.user_properties)
        terminalreporter.line(f"{report.nodeid.partition('::test_')[2]}: {figures}")
