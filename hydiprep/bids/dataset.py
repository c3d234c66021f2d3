"""Finding images with PyBIDS, one subject at a time."""

import re
import warnings
from collections.abc import Collection, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from hydiprep.bids import names, parts
from hydiprep.bids.filters import passes, read_filters
from hydiprep.errors import InputError, UsageError
from hydiprep.findings import Finding, finding
from hydiprep.io.text import read_json

_SCANNER_MAPS = {"adc", "fa", "colfa", "expadc", "trace", "tracew", "s0map"}
_PIPELINES = re.compile(
    r"qsiprep|qsirecon|[df]mriprep|hydiprep$|prequal|tractoflow|(py)?designer|mrtrix3_connectome",
    re.I,
)
# These match a path relative to the subject's folder.
_IN_DATATYPE_FOLDER = re.compile(r"(ses-[^/]+/)?[^/]+/[^/]+")
_PROPER_DWI = re.compile(r"(ses-[^/]+/)?dwi/sub-[^/]+_dwi\.nii(\.gz)?")
_IMAGE_EXTENSION = re.compile(r"\.(nii|img|mif|nrrd|nhdr|mgz)(\.\w+)?$", re.I)


class Dataset:
    """A raw or derivative BIDS dataset. Nothing is indexed until a subject is asked for."""

    def __init__(
        self,
        root: Path,
        *,
        validate: bool = True,
        sessions: Sequence[str] = (),
        filter_file: Path | None = None,
        database_dir: Path | None = None,
    ) -> None:
        if not root.is_dir():
            raise UsageError(f"{root} is not a folder. Give the top folder of a BIDS dataset.")
        self.root = root
        self._validate = validate
        self._database_dir = database_dir
        self._filters = read_filters(filter_file) if filter_file else {}
        self._sessions = [session.removeprefix("ses-") for session in sessions]
        self.is_derivative = _is_derivative(_read_description(root, validate))

    def subjects(self, wanted: Sequence[str] = (), elsewhere: Collection[str] = ()) -> list[str]:
        """Return the labels asked for, or all. Labels match exactly: 1 is not 01.

        ``elsewhere`` holds those of subjects who count even if they have no folder here.
        """
        labels = [label.strip().rstrip("/").removeprefix("sub-") for label in wanted]
        labels = list(dict.fromkeys(labels))
        unknown = [
            label for label in labels if not (label in elsewhere or self._has_subject(label))
        ]
        if labels and not unknown:
            return labels
        folders = [path for path in self.root.glob("sub-*") if path.is_dir()]
        present = sorted({*elsewhere, *(path.name.removeprefix("sub-") for path in folders)})
        if not present:
            raise _not_the_top(self.root)
        if unknown:
            raise UsageError(
                f"{self.root} has no subject {listing(unknown)}. It has {listing(present)}."
            )
        return present

    def images(self, subject: str) -> list[Path]:
        """Return all of a subject's images in ``dwi`` and ``fmap`` folders."""
        folder = self.root / f"sub-{subject}"
        layout = self._database or _index(folder)
        query = {"subject": subject} if self._database else {}
        found = layout.get(return_type="file", extension=[".nii", ".nii.gz"], **query)
        paths = {_relocate(name, folder) for name in found}
        # PyBIDS skips links whose targets have not been fetched, but the user must hear of them.
        for pattern in ("*/*.nii*", "ses-*/*/*.nii*"):
            paths |= {path for path in folder.glob(pattern) if not path.exists()}
        images = []
        for path in paths:
            is_wanted = path.parent.name in ("dwi", "fmap") and path.name.startswith("sub-")
            if is_wanted and _IN_DATATYPE_FOLDER.fullmatch(path.relative_to(folder).as_posix()):
                images.append(path)
        return sorted(images)

    def select(self, images: Sequence[Path], datatype: str) -> list[Path]:
        """Keep the series of ``dwi`` or ``fmap`` that the user's filters allow."""
        filters = dict(self._filters.get(datatype, {}))
        paths = [path for path in images if path.parent.name == datatype]
        if datatype == "dwi":
            paths = [path for path in paths if _is_series(path)]
            if self._sessions:  # field maps are exempt, since a link may reach another session
                filters["ses"] = self._sessions
        return [path for path in paths if passes(path, filters)]

    def strays(self, subject: str) -> list[Path]:
        """Return a subject's ``_dwi`` images that are in the wrong folder or format."""
        folder = self.root / f"sub-{subject}"
        strays = []
        for depth in ("", "*/", "*/*/"):
            for path in folder.glob(f"{depth}[!.]*_dwi.*"):
                is_proper = _PROPER_DWI.fullmatch(path.relative_to(folder).as_posix())
                if _IMAGE_EXTENSION.search(path.name) and not is_proper:
                    strays.append(path)
        return sorted(strays)

    def misnamed(self, images: Sequence[Path]) -> list[Finding]:
        """Return a note for each image of a raw dataset that the BIDS validator would refuse."""
        if self.is_derivative or not self._validate:
            return []
        from bids_validator import BIDSValidator

        validator = BIDSValidator()
        notes = []
        for image in images:
            name = image.relative_to(self.root).as_posix()
            if not is_preprocessed(image) and not validator.is_bids(f"/{name}"):
                notes.append(finding("file-misnamed", file=name))
        return notes

    def _has_subject(self, label: str) -> bool:
        return "/" not in label and (self.root / f"sub-{label}").is_dir()

    @cached_property
    def _database(self) -> Any:
        if self._database_dir is None:
            return None
        try:
            return _index(self.root, database_path=self._database_dir)
        except Exception as error:
            cure = "Remove it, or leave out --bids-database-dir."
            raise UsageError(
                f"{self._database_dir}: PyBIDS cannot use it ({error}). {cure}"
            ) from None


def _read_description(root: Path, is_required: bool) -> dict[str, Any]:
    try:
        return read_json(root / "dataset_description.json")
    except InputError as error:
        if not is_required:
            return {}
        if not any(root.glob("sub-*/")):
            raise _not_the_top(root) from None
        raise UsageError(f"{error} BIDS needs it; or pass --skip-bids-validation.") from None


def _relocate(indexed: str, subject_dir: Path) -> Path:
    """Return where an indexed file lies now. The index may have been made at another place."""
    last_subject_folder = rf"/{re.escape(subject_dir.name)}/(?!.*/sub-[^/]*/)"
    return subject_dir / re.split(last_subject_folder, indexed)[-1]


def _not_the_top(folder: Path) -> UsageError:
    return UsageError(f"{folder} has no sub-* folder. Give the top folder of a BIDS dataset.")


def _index(folder: Path, **options: Any) -> Any:
    """Index file names only, because PyBIDS would stop at a sidecar that is not clean UTF-8."""
    from bids.layout import BIDSLayout, BIDSLayoutIndexer

    with warnings.catch_warnings(action="ignore"):
        indexer = BIDSLayoutIndexer(validate=False, index_metadata=False)
        return BIDSLayout(folder, validate=False, indexer=indexer, **options)


def _is_derivative(description: dict[str, Any]) -> bool:
    """Whether a dataset's description says, or implies, that a pipeline made it."""
    kind = str(description.get("DatasetType") or "").lower()
    if kind:
        return kind == "derivative"
    # Older pipelines do not state the type.
    if description.get("PipelineDescription"):
        return True
    # Converters name themselves in raw datasets too, so only known pipelines count.
    makers = description.get("GeneratedBy") or []
    if not isinstance(makers, list):
        makers = [makers]
    for maker in makers:
        name = maker.get("Name") if isinstance(maker, dict) else maker
        if _PIPELINES.match(str(name)):
            return True
    return False


def _is_series(path: Path) -> bool:
    return names.suffix(path) == "dwi" and not why_no_series(path)


def is_preprocessed(path: Path) -> bool:
    """Whether an image's name has a ``desc`` that starts with ``preproc``."""
    return names.entities(path).get("desc", "").lower().startswith("preproc")


def why_no_series(path: Path) -> str | None:
    """Return why a ``_dwi`` image is not analysed as a series of its own, or None if it is."""
    found = names.entities(path)
    if {found.get(key, "").lower() for key in ("acq", "rec", "desc")} & _SCANNER_MAPS:
        return "its name says that it is a map made by the scanner"
    if not parts.stands_for_series(path):
        return f"it is part-{parts.part_of(path)}, and no magnitude or real part goes with it"
    return None


def listing(items: Sequence[str], most: int = 20) -> str:
    """Join names for a message. Those beyond the first ``most`` are only counted."""
    text = ", ".join(items[:most])
    if len(items) > most:
        text += f" and {len(items) - most} more"
    return text
