"""Numbers as spreadsheets write them. One cell such as 45,125 is unclear, but its column tells."""

import re
from collections.abc import Sequence

from hydiprep.io.tables import Row, as_number

# Each convention's separator of thousands, and its decimal mark.
_CONVENTIONS = ((",", "."), (".", ","), (" ", "."), (" ", ","), ("'", "."), ("’", "."))


def standardise_numbers(rows: Sequence[Row]) -> dict[str, str]:
    """Rewrite, in place, each column of numbers that has a cell which alone cannot be read.

    Return why, for each column that could be read in two ways.
    """
    unclear = {}
    for column in dict.fromkeys(column for row in rows for column in row):
        cells = sorted({cell for row in rows if (cell := row.get(column))})
        unread = [cell for cell in cells if as_number(cell) is None]
        readings = {_read(cells, *marks) for marks in _CONVENTIONS} - {()} if unread else set()
        if len(readings) > 1 and column == "age":
            readings = {_read(cells, ".", ",")}  # Nobody is thousands of years old.
        if len(readings) > 1:
            unclear[column] = (
                f"holds numbers such as {unread[0]}, whose comma could mark decimals or thousands."
                " Write them with a decimal point, and without separators."
            )
        elif readings:
            plain = dict(zip(cells, readings.pop(), strict=True))
            for row in rows:
                if cell := row.get(column):
                    row[column] = plain[cell]
    return unclear


def _read(cells: list[str], thousands: str, decimal: str) -> tuple[str, ...]:
    """Return the cells as plain numbers, or nothing if any is not a number in this convention."""
    grouped = rf"[1-9]\d{{0,2}}(?:{re.escape(thousands)}\d{{3}})+"
    pattern = re.compile(rf"[+-]?(?:{grouped}|\d+)(?:{re.escape(decimal)}\d+)?")
    if not all(map(pattern.fullmatch, cells)):
        return ()
    return tuple(cell.replace(thousands, "").replace(decimal, ".") for cell in cells)
