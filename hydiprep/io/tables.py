"""Tables: tolerant reading of what users edit, and writing that is safe in a spreadsheet."""

import csv
import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

from hydiprep.errors import InputError
from hydiprep.io.atomic import replacing
from hydiprep.io.text import read_text

MISSING = "n/a"
_SPELLINGS_OF_MISSING = {
    "",
    "n/a",
    "na",
    "n.a.",
    "nan",
    "null",
    "#n/a",
    "<na>",
    "-",
    "--",
    ".",
    "?",
}
_FORMULA_STARTS = ("=", "+", "-", "@")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")

Row = dict[str, str | None]


class NumberedRow(NamedTuple):
    """A row, with its line in the file, and whether it had fewer cells than the header."""

    line: int
    cells: Row
    is_short: bool


def column_key(header: str) -> str:
    """Return a header as it is compared: in lower case, with underscores for spaces."""
    return re.sub(r"[\s-]+", "_", header.strip().lower())


def read_table(path: Path, *, key: Sequence[str]) -> list[Row]:
    """Return the rows under the first line that names one of the columns in ``key``.

    Headers pass through `column_key`, and the key column takes the name ``key[0]``. Missing
    values are None.
    """
    return [row.cells for row in read_numbered_table(path, key=key)]


def read_numbered_table(path: Path, *, key: Sequence[str]) -> list[NumberedRow]:
    """Return the rows of `read_table`, each with the number of its line."""
    lines = read_text(path).split("\n")
    for start, line in enumerate(lines[:20]):
        for separator in "\t;,| ":
            header = [column_key(cell) for cell in next(_split([line], separator), [])]
            found = next((name for name in key if name in header), None)
            if found and (len(header) > 1 or separator == " "):
                header[header.index(found)] = key[0]
                return _rows(path, header, lines[start + 1 :], separator, start + 2)
    raise InputError(path, f"has no column named {key[0]}. Add a header line that names it.")


def _split(lines: Iterable[str], separator: str) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _rows(
    path: Path, header: list[str], lines: list[str], separator: str, first: int
) -> list[NumberedRow]:
    named = [name for name in header if name]
    if len(set(named)) < len(named):
        twice = next(name for name in named if named.count(name) > 1)
        raise InputError(path, f"has two columns named {twice}. Rename one.")
    rows, places = [], []
    reader = _split((line + "\n" for line in lines), separator)
    line = first
    try:
        for cells in reader:
            if any("\n" in cell and separator in cell for cell in cells):
                raise csv.Error("a quotation mark that is not closed")
            values = [" ".join(cell.split()) for cell in cells]
            if any(values) and not values[0].startswith("# "):
                if any(values[len(header) :]):
                    raise csv.Error("more cells than the header has")
                padded = zip_longest(header, values, fillvalue="")
                rows.append({name: value for name, value in padded if name})
                places.append((line, len(values) <= header.index(named[-1])))
            line = first + reader.line_num
    except csv.Error as error:
        raise InputError(path, f"line {line} has {error}. Mend that line.") from None
    pairs = zip(places, _without_missing(rows), strict=True)
    return [NumberedRow(line, cells, is_short) for (line, is_short), cells in pairs]


def _without_missing(rows: list[dict[str, str]]) -> list[Row]:
    # Beside a plus sign, a minus sign is a level, such as a test's negative result.
    signed = {name for row in rows for name, value in row.items() if set(value) == {"+"}}

    def cell(name: str, value: str) -> str | None:
        is_level = name in signed and set(value) == {"-"}
        return None if value.lower() in _SPELLINGS_OF_MISSING and not is_level else value

    return [{name: cell(name, value) for name, value in row.items()} for row in rows]


def as_number(text: str) -> float | None:
    """Return the number in a cell, or None. ``1,234`` could mean two things, so it is none."""
    text = text.replace("\N{MINUS SIGN}", "-")
    if not re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", text):
        text = text.replace(",", ".")
    return float(text) if _NUMBER.fullmatch(text) else None


def format_cell(value: Any) -> str:
    """Return a value as BIDS spells it. Text that a spreadsheet would run gets an apostrophe."""
    if isinstance(value, float):
        return f"{value:.7g}" if math.isfinite(value) else MISSING
    if value is None or value == "":
        return MISSING
    text = " ".join(str(value).split())
    if text.startswith(_FORMULA_STARTS) and not _NUMBER.fullmatch(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if '"' in text else text


def write_table(
    path: Path, rows: Iterable[Mapping[str, Any]], columns: Sequence[str] | None = None
) -> Path:
    """Write a TSV, whose columns are by default all that the rows have."""
    if columns is None:
        rows = list(rows)
        columns = list({name: None for row in rows for name in row})
    with replacing(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        file.write("\t".join(map(format_cell, columns)) + "\n")
        for row in rows:
            file.write("\t".join(format_cell(row.get(name)) for name in columns) + "\n")
    return path


def parse_line(line: str) -> list[str]:
    """Return the cells of a line that `write_table` wrote."""
    return next(csv.reader([line], delimiter="\t"))


def read_own_table(path: Path) -> list[dict[str, str]]:
    """Return the cells of a table that `write_table` wrote."""
    return list(csv.DictReader(io.StringIO(read_text(path)), delimiter="\t"))
