"""Lookup tables with no header line, as ITK-SNAP, FreeSurfer, MRtrix3 and others write them."""

import re
from collections.abc import Collection

_GAP = r"[\t ]+"
_WORD = r'[^\s,;"]*[^\s\d.,;"][^\s,;"]*'  # a cell that is not a number
_INDEX = r"(?P<index>\d+)"
_CODE = r"(?P<code>\d+)"
_NAME = rf"(?P<name>{_WORD})"
_COLOUR = rf"(?:{_GAP}\d+){{4}}"  # red, green, blue and alpha
_SIDES = {"left", "right", "l", "r", "lh", "rh"}
# The first layout that fits every line of a table is used.
_LAYOUTS = {
    "ITK-SNAP": rf'{_INDEX}(?:{_GAP}[\d.]+){{6}}{_GAP}"?(?P<name>[^"]*)"?',
    "FreeSurfer": rf"{_INDEX}{_GAP}{_NAME}{_COLOUR}",
    "MRtrix3": rf"{_INDEX}{_GAP}(?P<short>{_WORD}){_GAP}{_NAME}{_COLOUR}",
    "AAL": rf"{_INDEX}{_GAP}{_NAME}{_GAP}{_CODE}",
    "AAL for SPM": rf"{_WORD}{_GAP}{_NAME}{_GAP}{_INDEX}",
    "tabs": r'(?P<index>\d+)\t+"?(?P<name>[^\t"]+)"?(?P<rest>\t.*)?',
    "plain": r'"?(?P<index>\d+)"?[\t ,;]+"?(?P<name>[^\t,;"]+?)"?'
    r"(?P<rest>[\t,;].*|(?: +[\d.]+){3,})?",
}


def read_lookup(text: str, values: Collection[int] = ()) -> list[tuple[int, str]] | None:
    """Return each label's index and name, or None if the text is no such table.

    Parameters
    ----------
    text : str
        Lines that start with ``#`` are comments.
    values : collection of int
        The values in the label image. AAL's images hold either its indices or its codes.
    """
    lines = [line for line in map(_clean_line, text.split("\n")) if line]
    if pairs := _read_workbench(lines):
        return pairs
    if lines and lines[0].isdigit():  # AAL starts with the background, and does not name it.
        del lines[0]
    if not lines:
        return None
    for layout, pattern in _LAYOUTS.items():
        rows = _match_all(pattern, lines)
        if rows is None or _is_misread(layout, rows):
            continue
        column = _aal_column(rows, values) if layout == "AAL" else "index"
        pairs = [(int(row[column]), _name_with_side(row)) for row in rows]
        if layout in ("MRtrix3", "FreeSurfer"):
            # These list an old and a new name under one index. The first name is kept.
            first_names = dict(reversed(pairs))
            return list(reversed(first_names.items()))
        return pairs
    return None


def _read_workbench(lines: list[str]) -> list[tuple[int, str]] | None:
    """Workbench gives each label a line with its name, and then one with its index and colour."""
    rows = _match_all(_INDEX + _COLOUR, lines[1::2])
    if not rows or len(lines) % 2 or any(re.fullmatch(r"[\d\s]+", name) for name in lines[::2]):
        return None
    return [(int(row["index"]), name) for name, row in zip(lines[::2], rows, strict=True)]


def _match_all(pattern: str, lines: list[str]) -> list[re.Match[str]] | None:
    """Return the match of each line, or None if any line does not match."""
    rows = []
    for line in lines:
        match = re.fullmatch(pattern, line)
        if match is None:
            return None
        rows.append(match)
    return rows


def _aal_column(rows: list[re.Match[str]], values: Collection[int]) -> str:
    """Return "code" if the image clearly holds AAL's codes, and otherwise "index"."""
    indices_found = sum(int(row["index"]) in values for row in rows)
    codes_found = sum(int(row["code"]) in values for row in rows)
    return "code" if codes_found > 2 * indices_found else "index"


def _clean_line(line: str) -> str:
    """Return a line without its comment, and with tabs for the commas that separate its cells."""
    if line.lstrip().startswith("#") or '"' not in line:
        line = re.sub(r"^\s*#.*|(?<=\d)\s+#.*", "", line)
    line = line.strip(" \t,;")
    if '"' in line or "\t" in line:
        return line
    return re.sub(r"[,;]", "\t", line)


def _name_with_side(row: re.Match[str]) -> str:
    """Return a row's name, joined to its side if that is in a separate cell."""
    name = row["name"].strip()
    rest = row.groupdict().get("rest") or ""
    cells = [cell.strip(' "') for cell in re.split(r"[\t,;]", rest)]
    next_cell = next((cell for cell in cells if cell), "")
    if next_cell and name.lower() in _SIDES:
        return f"{next_cell}_{name}"
    if next_cell.lower() in _SIDES:
        return f"{name}_{next_cell}"
    return name


def _is_misread(layout: str, rows: list[re.Match[str]]) -> bool:
    """Return True if a name of several words, such as ``Area 4``, was cut into separate cells."""
    if layout == "MRtrix3":
        # The second cell should be an abbreviation, and not a side or a whole word.
        has_side = any({row["short"].lower(), row["name"].lower()} & _SIDES for row in rows)
        n_words = sum(bool(re.search("[a-z]{4}", row["short"])) for row in rows)
        return has_side or n_words > len(rows) / 2
    if layout.startswith("AAL"):
        names = [row["name"] for row in rows]
        return len(set(names)) < len(names)
    return False
