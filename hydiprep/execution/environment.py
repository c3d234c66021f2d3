"""What must be settled before NumPy, Numba, Nipype or Matplotlib is imported."""

import gc
import hashlib
import os
import platform
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hydiprep import __version__

_POOLS = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR")
_TRIAL_BYTES = 2**18  # about the size of the largest kernel


def limit_libraries() -> None:
    """Leave all threading to hydiprep, and keep Nipype from calling home."""
    os.environ.update({f"{pool}_NUM_THREADS": "1" for pool in _POOLS}, NIPYPE_NO_ET="1", NO_ET="1")
    os.environ["VECLIB_MAXIMUM_THREADS"] = "1"


@contextmanager
def restored() -> Iterator[None]:
    """Put the environment back afterwards, for a caller whose process goes on."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def loading() -> Iterator[None]:
    """Import libraries without collecting garbage, which would search them again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def place_caches(work_dir: Path) -> None:
    """Keep kernels and the list of fonts in the user's cache, or else in the work folder."""
    os.environ["MPLCONFIGDIR"] = str(work_dir / "matplotlib")
    given = os.environ.get("NUMBA_CACHE_DIR")
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path(os.environ.get("HOME", "/")) / ".cache")
    preferred = Path(given) if given else home / "hydiprep" / _build()
    if _has_room(preferred):
        os.environ.update(NUMBA_CACHE_DIR=str(preferred), MPLCONFIGDIR=str(preferred / "fonts"))
        return
    fallback = work_dir / "kernels" / _build()
    if preferred.is_dir() and not fallback.exists():
        # Numba will not read a cache that it cannot write, such as the one in the container.
        staging = fallback.with_name(f"{fallback.name}.{os.urandom(4).hex()}")
        with suppress(OSError):
            shutil.copytree(preferred, staging, copy_function=shutil.copyfile)
            staging.rename(fallback)
        shutil.rmtree(staging, ignore_errors=True)
    os.environ["NUMBA_CACHE_DIR"] = str(fallback)


def _build() -> str:
    """Name the version and the processor: unlike nodes of a cluster must not race on one cache."""
    features = platform.machine()
    with suppress(OSError), Path("/proc/cpuinfo").open() as info:
        features += next((line for line in info if re.match("flags|Features", line)), "")
    return f"{__version__}-{hashlib.sha256(features.encode()).hexdigest()[:8]}"


def _has_room(folder: Path) -> bool:
    """Try to write, because neither permissions nor the free space show a quota."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as trial:
            trial.write(bytes(_TRIAL_BYTES))
    except OSError:
        return False
    return True
