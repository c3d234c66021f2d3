"""Finding images with PyBIDS, one subject at a time."""

import re
import warnings
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from hydiprep.bids import names, parts
from hydiprep.errors import InputError, UsageError
from hydiprep.findings import (
    Finding,
    finding,
)
from hydiprep.io.text import read_json

_SCANNER_MAPS = {"adc", "fa", "colfa", "expadc", "trace", "tracew", "s0map"}
_PIPELINES = re.compile(
    r"qsiprep|qsirecon|[df]mriprep|hydiprep$|prequal|tractoflow|(py)?designer|mrtrix3_connectome",
    re.I,
)
_SHORT_NAMES = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "direction": "dir",
    "reconstruction": "rec",
    "ceagent": "ce",
}
_FILTERABLE = {*names.RAW_ENTITIES, "part", "space", "desc", "res"}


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
        self._validate, self._database_dir = validate, database_dir
        self._filters = _read_filters(filter_file) if filter_file else {}
        self._sessions = [session.removeprefix("ses-") for session in sessions]
        try:
            description = read_json(root / "dataset_description.json")
        except InputError as error:
            if validate and not any(root.glob("sub-*/")):
                raise _not_the_top(root) from None
            if validate:
                raise UsageError(
                    f"{error} BIDS needs it; or pass --skip-bids-validation."
                ) from None
            description = {}
        self.is_derivative = _is_derivative(description)

    def subjects(self, wanted: Sequence[str] = ()) -> list[str]:
        """Return the labels asked for, or all. Labels match exactly: 1 is not 01."""
        labels = list(
            dict.fromkeys(label.strip().rstrip("/").removeprefix("sub-") for label in wanted)
        )
        unknown = [s for s in labels if "/" in s or not (self.root / f"sub-{s}").is_dir()]
        if labels and not unknown:
            return labels
        present = sorted(path.name[4:] for path in self.root.glob("sub-*") if path.is_dir())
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
        # The index may have been made elsewhere, and it passes over links that are not fetched.
        paths = {
            folder / re.split(rf"/{re.escape(folder.name)}/(?!.*/sub-[^/]*/)", name)[-1]
            for name in found
        }
        for pattern in ("*/*.nii*", "ses-*/*/*.nii*"):
            paths |= {path for path in folder.glob(pattern) if not path.exists()}
        return sorted(
            path
            for path in paths
            if path.parent.name in ("dwi", "fmap")
            and path.name.startswith("sub-")
            and re.fullmatch(r"(ses-[^/]+/)?[^/]+/[^/]+", path.relative_to(folder).as_posix())
        )

    def select(self, images: Sequence[Path], datatype: str) -> list[Path]:
        """Keep the series of ``dwi`` or ``fmap`` that the user's filters allow."""
        filters = dict(self._filters.get(datatype, {}))
        if self._sessions and datatype == "dwi":  # a link may reach a map of another session
            filters["ses"] = self._sessions
        return [
            path
            for path in images
            if path.parent.name == datatype
            and (datatype != "dwi" or (names.suffix(path) == "dwi" and not why_no_series(path)))
            and all(
                _allows(key, values, names.entities(path).get(key))
                for key, values in filters.items()
            )
        ]

    def strays(self, subject: str) -> list[Path]:
        """Return a subject's ``_dwi`` images that are in the wrong folder or format."""
        folder = self.root / f"sub-{subject}"
        found = (p for depth in ("", "*/", "*/*/") for p in folder.glob(f"{depth}[!.]*_dwi.*"))
        proper = re.compile(r"(ses-[^/]+/)?dwi/sub-[^/]+_dwi\.nii(\.gz)?")
        return sorted(
            path
            for path in found
            if re.search(r"\.(nii|img|mif|nrrd|nhdr|mgz)(\.\w+)?$", path.name, re.I)
            and not proper.fullmatch(path.relative_to(folder).as_posix())
        )

    def misnamed(self, images: Sequence[Path]) -> list[Finding]:
        """Return a note for each image of a raw dataset that the BIDS validator would refuse."""
        if self.is_derivative or not self._validate:
            return []
        from bids_validator import BIDSValidator

        valid = BIDSValidator().is_bids
        paths = (p.relative_to(self.root).as_posix() for p in images if not is_preprocessed(p))
        return [finding("file-misnamed", file=path) for path in paths if not valid(f"/{path}")]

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


def _not_the_top(folder: Path) -> UsageError:
    return UsageError(f"{folder} has no sub-* folder. Give the top folder of a BIDS dataset.")


def _index(folder: Path, **options: Any) -> Any:
    """Index file names only: PyBIDS would stop at a sidecar that is not clean UTF-8."""
    from bids.layout import BIDSLayout, BIDSLayoutIndexer

    with warnings.catch_warnings(action="ignore"):
        indexer = BIDSLayoutIndexer(validate=False, index_metadata=False)
        return BIDSLayout(folder, validate=False, indexer=indexer, **options)


def _is_derivative(description: dict[str, Any]) -> bool:
    """Older pipelines do not state the type. Converters name themselves in raw datasets too."""
    if kind := str(description.get("DatasetType") or "").lower():
        return kind == "derivative"
    makers = description.get("GeneratedBy") or []
    makers = makers if isinstance(makers, list) else [makers]
    named = (maker.get("Name") if isinstance(maker, dict) else maker for maker in makers)
    return bool(description.get("PipelineDescription")) or any(
        _PIPELINES.match(str(name)) for name in named
    )


def is_preprocessed(path: Path) -> bool:
    return names.entities(path).get("desc", "").lower().startswith("preproc")


def why_no_series(path: Path) -> str | None:
    """Say why a ``_dwi`` image is not analysed as a series of its own, if so."""
    found = names.entities(path)
    if {found.get(key, "").lower() for key in ("acq", "rec", "desc")} & _SCANNER_MAPS:
        return "its name says that it is a map made by the scanner"
    if not parts.stands_for_series(path):
        return f"it is part-{parts.part_of(path)}, and no magnitude or real part goes with it"
    return None


def _allows(key: str, values: Sequence[Any], found: str | None) -> bool:
    def same(value: Any) -> bool:
        if value is None or found is None:
            return value is None and found is None
        wanted = str(value).removeprefix(f"{key}-").removesuffix(".0")
        if key in ("run", "echo", "chunk") and wanted.isdigit() and found.isdigit():
            return int(wanted) == int(found)
        return wanted in ("*", found)

    return any(map(same, values))


def _read_filters(path: Path) -> dict[str, dict[str, list[Any]]]:
    """Read fMRIPrep's format: ``{"dwi": {"acquisition": "hydi", "run": [1, 2]}}``."""
    queries = {name.lower(): query for name, query in read_json(path).items()}
    if not queries.keys() & {"dwi", "fmap"}:
        raise InputError(path, 'has no "dwi" or "fmap" query. Write {"dwi": {"entity": "value"}}.')
    filters: dict[str, dict[str, list[Any]]] = {}
    for datatype in queries.keys() & {"dwi", "fmap"}:
        if not isinstance(queries[datatype], dict):
            raise InputError(path, f'needs {{"entity": "value"}} pairs under "{datatype}".')
        for name, value in queries[datatype].items():
            key = _SHORT_NAMES.get(name.lower(), name.lower())
            if key in _FILTERABLE:
                filters.setdefault(datatype, {})[key] = (
                    value if isinstance(value, list) else [value]
                )
            elif key not in ("datatype", "suffix", "extension"):
                raise InputError(
                    path, f"filters on {name}, which is not a BIDS entity of {datatype}."
                )
    return filters


def listing(items: Sequence[str], most: int = 20) -> str:
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")
