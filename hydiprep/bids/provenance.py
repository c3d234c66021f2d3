"""What a scan's results were made from, and whether that is still so."""

import hashlib
import json
import os
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple

from hydiprep.bids import names, sidecars
from hydiprep.bids.records import Record
from hydiprep.errors import InputError, explain
from hydiprep.io.images import Image
from hydiprep.io.stamps import Stamp
from hydiprep.io.text import read_json

_RAW_IMAGES = ("sub-*/dwi/*_dwi.nii*", "sub-*/ses-*/dwi/*_dwi.nii*")
_USED_FOLDERS = ("dwi", "fmap")


class State(NamedTuple):
    """How results stand to their inputs.

    ``unchecked`` means that the raw data are not at hand, and ``orphaned`` that they were deleted.
    """

    kind: Literal["current", "unchecked", "outdated", "orphaned"]
    reason: str = ""

    @property
    def is_usable(self) -> bool:
        return self.kind in ("current", "unchecked")


class RawData:
    """A dataset, as the origin of results. It remembers the listings of folders."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._sidecars = sidecars.Inheritance(root)

    def describe(self, images: Iterable[Path], other_files: Iterable[Path]) -> dict[str, Any]:
        """Return a record's ``inputs``. The sidecars of ``images`` count too."""
        images = list(images)
        return {
            "dataset": self.origin,
            "files": {self._name(path): list(Stamp.of(path)) for path in (*images, *other_files)},
            "sidecars": {self._name(path): self._sidecar_digest(path) for path in images},
            "session": self._session_images(images[0]),
        }

    @cached_property
    def origin(self) -> dict[str, str]:
        """Its location and its name. In containers, different datasets have one location."""
        try:
            name = read_json(self.root / "dataset_description.json").get("Name")
        except InputError:
            name = None
        return {"location": str(self.root), "name": str(name)}

    def state_of(self, record: Record) -> State:
        """Compare a finished scan with its inputs. Only a file that was touched is read."""
        gone = [name for name in record.sources if not os.path.lexists(self.root / name)]
        if gone and self._was_deleted(self.root / gone[0]):
            return State("orphaned", f"{gone[0]} is no longer in the dataset")
        is_at_hand = all((self.root / name).exists() for name in record.sources)
        try:
            change = self._change(record.inputs, is_at_hand) if record.inputs else None
        except (InputError, OSError) as error:
            return State("outdated", f"an input can no longer be read ({explain(error)})")
        if change:
            return State("outdated", f"{change} since it was processed")
        return State("current" if is_at_hand else "unchecked")

    def why_unreadable(self, record: Record) -> str | None:
        """Return the error of an image that a scan used, and that is now damaged or not fetched."""
        try:
            for name, stamp in record.inputs.get("files", {}).items():
                path = self.root / name
                if Path(name).is_absolute() or ".nii" not in name or not os.path.lexists(path):
                    continue
                if not (path.exists() and Stamp(*stamp).matches(path)):
                    Image(path).verify()
                if name in record.inputs["sidecars"]:
                    self._sidecars.metadata(path)
        except (InputError, OSError) as error:
            return explain(error)
        return None

    def has_an_image_of(self, record: Record) -> bool | None:
        """Whether any of a scan's images is here unchanged. None if there is none to compare."""
        stamps = record.inputs.get("files", {})
        present = [name for name in record.sources if (self.root / name).exists()]
        results = [Stamp(*stamps[name]).matches(self.root / name) for name in present if stamps]
        return any(results) if results else None

    def has_disguised_change(self, record: Record) -> bool:
        """Whether an input has other content, under the same size and time."""
        for name, stored in record.inputs.get("files", {}).items():
            path, stamp = self.root / name, Stamp(*stored)
            if path.exists() and stamp.looks_like(path) and not stamp.matches(path):
                return True
        return False

    def _change(self, inputs: dict[str, Any], is_at_hand: bool) -> str | None:
        for name, stamp in inputs["files"].items():
            path = self.root / name
            if path.exists() and not Stamp(*stamp).matches(path):
                return f"{name} has changed"
            # A file outside the dataset, such as an atlas, may simply not be mounted here.
            if is_at_hand and not Path(name).is_absolute() and not os.path.lexists(path):
                return f"{name} has been removed"
        if not is_at_hand:
            return None
        for name, digest in inputs["sidecars"].items():
            if self._sidecar_digest(self.root / name) != digest:
                return f"the sidecars of {name} have changed"
        first_image = self.root / next(iter(inputs["sidecars"]))
        added = [
            name for name in self._session_images(first_image) if name not in inputs["session"]
        ]
        return f"{added[0]} has been added" if added else None

    def _was_deleted(self, image: Path) -> bool:
        """Tell a scan that was taken out of the study from one whose image was only archived."""
        if not self._has_any_image:
            return False
        has_left_its_table = names.beside(image, ".bval").exists()
        return not has_left_its_table or any(image.parent.glob("*_dwi.nii*"))

    @cached_property
    def _has_any_image(self) -> bool:
        return any(next(self.root.glob(pattern), None) for pattern in _RAW_IMAGES)

    def _name(self, path: Path) -> str:
        is_raw = path.is_relative_to(self.root) and self.root / "derivatives" not in path.parents
        return path.relative_to(self.root).as_posix() if is_raw else str(path)

    def _sidecar_digest(self, image: Path) -> str:
        """Hash the fields and not the text, so that a sidecar may be broken and mended."""
        fields = json.dumps(self._sidecars.metadata(image), sort_keys=True)
        # A table that is added nearer to the image takes the place of an inherited one.
        tables = [
            (extension, len(path.relative_to(self.root).parts), len(names.entities(path)))
            for extension in (".bval", ".bvec", ".b")
            for path in self._sidecars.applicable(image, extension)[-1:]
        ]
        return hashlib.sha256(f"{fields}{tables}".encode()).hexdigest()[:16]

    def _session_images(self, image: Path) -> list[str]:
        """Return the images with which a run could be merged or corrected."""
        folders = [image.parent.with_name(name) for name in _USED_FOLDERS]
        listed = [name for folder in folders for name in self._sidecars.listing(folder)]
        return sorted(name for name in listed if name.startswith("sub-") and ".nii" in name)
