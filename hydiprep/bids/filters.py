"""The user's choice of images, from ``--bids-filter-file``."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hydiprep.bids import names
from hydiprep.errors import InputError
from hydiprep.io.text import read_json

_SHORT_NAMES = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "direction": "dir",
    "reconstruction": "rec",
    "ceagent": "ce",
}
_FILTERABLE = {*names.RAW_ENTITIES, "part", "space", "desc", "res"}
_IGNORED = ("datatype", "suffix", "extension")  # usual in fMRIPrep's files, but of no use here
_NUMBERED = ("run", "echo", "chunk")  # for these, 1 and 01 are the same


def read_filters(path: Path) -> dict[str, dict[str, list[Any]]]:
    """Read fMRIPrep's format: ``{"dwi": {"acquisition": "hydi", "run": [1, 2]}}``.

    Returns
    -------
    dict
        For ``dwi`` and ``fmap``, the values that each entity may have.
    """
    queries = {name.lower(): query for name, query in read_json(path).items()}
    datatypes = [datatype for datatype in ("dwi", "fmap") if datatype in queries]
    if not datatypes:
        raise InputError(path, 'has no "dwi" or "fmap" query. Write {"dwi": {"entity": "value"}}.')
    return {datatype: _read_query(queries[datatype], datatype, path) for datatype in datatypes}


def passes(image: Path, filters: Mapping[str, Sequence[Any]]) -> bool:
    """Whether each filtered entity of an image has one of the values that are allowed."""
    entities = names.entities(image)
    for key, values in filters.items():
        if not any(_matches(key, value, entities.get(key)) for value in values):
            return False
    return True


def _read_query(query: Any, datatype: str, path: Path) -> dict[str, list[Any]]:
    if not isinstance(query, dict):
        raise InputError(path, f'needs {{"entity": "value"}} pairs under "{datatype}".')
    filters = {}
    for name, value in query.items():
        key = _SHORT_NAMES.get(name.lower(), name.lower())
        if key in _FILTERABLE:
            filters[key] = value if isinstance(value, list) else [value]
        elif key not in _IGNORED:
            raise InputError(path, f"filters on {name}, which is not a BIDS entity of {datatype}.")
    return filters


def _matches(key: str, value: Any, found: str | None) -> bool:
    """Compare a filter's value with a file's. None asks for no such entity, and ``*`` for any."""
    if value is None or found is None:
        return value is None and found is None
    wanted = str(value).removeprefix(f"{key}-").removesuffix(".0")
    if key in _NUMBERED and wanted.isdigit() and found.isdigit():
        return int(wanted) == int(found)
    return wanted in ("*", found)
