"""The group level's files, which one run at a time replaces as a whole."""

import hashlib
import shutil
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hydiprep.errors import InputError
from hydiprep.io.atomic import write_json
from hydiprep.io.locks import Lock
from hydiprep.io.stamps import file_length
from hydiprep.io.text import read_json
from hydiprep.stages import table_suffixes

PAGE, REVIEW = "group.html", "review.html"
_MANIFEST = "group/manifest.json"
_HARMONISATION = "group/harmonisation.json"
# An earlier run's tests may have been published, so they are kept in group/outdated.
_TESTS = (
    "seg-*_test-*_stats.tsv",
    "test-*_scans.tsv",
    "space-*_desc-skeleton_mask.nii.gz",
    "space-*_model-*_statmap.*",
    "space-*_model-*_projected.*",
    "space-*_model-*_mask.*",
    "space-*_model-*_clusters.*",
    "space-*_model-*_design.*",
    "figures/*_test-*_figure.png",
    "figures/*_test-*_figure.svg",
)


class GroupFolder:
    """A run writes to ``staging``, which is laid out as the output folder, and then publishes."""

    def __init__(self, out_dir: Path) -> None:
        self._out_dir = out_dir
        self._lock = Lock(out_dir / "logs" / ".group.lock")
        self.staging = out_dir / ".group.partial"

    def open(self) -> str | None:
        """Take the lock; or return why not."""
        if holder := self._lock.acquire():
            return f"the group level is being run by {holder}. Wait for that job to end."
        shutil.rmtree(self.staging, ignore_errors=True)
        return None

    def close(self) -> None:
        shutil.rmtree(self.staging, ignore_errors=True)
        self._lock.release()

    def is_current(self, digest: str) -> bool:
        """Whether the last run had these inputs, and its files are whole."""
        try:
            manifest = read_json(self._out_dir / _MANIFEST)
        except InputError:
            return False
        lengths = {name: file_length(self._out_dir / name) for name in manifest["Files"]}
        return manifest["Inputs"] == digest and lengths == manifest["Files"]

    def publish(self, digest: str) -> None:
        """Replace the last run's files. Those that the user added stay.

        All old files go before a new one comes, and the page goes first and comes last. So even a
        run that is killed now leaves no mixture, and a page only beside a whole set.
        """
        staged = [path for path in self.staging.rglob("*") if path.is_file()]
        new = sorted(path.relative_to(self.staging).as_posix() for path in staged)
        # The participant level writes the methods in logs/ too, so they are not listed.
        lengths = {
            name: file_length(self.staging / name) for name in new if not name.startswith("logs")
        }
        write_json(self.staging / _MANIFEST, {"Inputs": digest, "Files": lengths})
        new.remove(PAGE)
        with _uninterrupted():
            self._remove_old([PAGE, _MANIFEST, *new])
            for name in (*new, _MANIFEST, PAGE):
                (self._out_dir / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.move(self.staging / name, self._out_dir / name)

    def _remove_old(self, replaced: list[str]) -> None:
        folder = self._out_dir / "group"
        (self._out_dir / PAGE).unlink(missing_ok=True)
        self._keep_other_harmonisation()
        for path in [path for pattern in _TESTS for path in folder.glob(pattern)]:
            self._set_aside(path, path.name)
        tables = [
            path for suffix in table_suffixes() for path in folder.glob(f"seg-*_{suffix}.tsv")
        ]
        for path in (
            *tables,
            *folder.glob("cards/sub-*.webp"),
            *(self._out_dir / name for name in (*replaced, _HARMONISATION)),
        ):
            path.unlink(missing_ok=True)

    def _keep_other_harmonisation(self) -> None:
        """Published values may depend on the earlier file, so it is kept under its hash."""
        old, new = self._out_dir / _HARMONISATION, self.staging / _HARMONISATION
        if old.exists() and not (new.exists() and new.read_bytes() == old.read_bytes()):
            digest = hashlib.sha256(old.read_bytes()).hexdigest()[:8]
            self._set_aside(old, f"harmonisation-{digest}.json")

    def _set_aside(self, path: Path, name: str) -> None:
        outdated = self._out_dir / "group" / "outdated"
        outdated.mkdir(exist_ok=True)
        path.replace(outdated / name)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C and a scheduler's SIGTERM until the block has ended."""
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)
