"""Lookup tables with no header line, as ITK-SNAP, FreeSurfer, MRtrix3 and AAL write them."""

import re
from collections.abc import Collection

_INDEX, _WORD, _GAP = r"(?P<index>\d+)", r'[^\s,;"]*[^\s\d.,;"][^\s,;"]*', r"[\t ]+"
_COLOUR = rf"(?:{_GAP}\d+){{4}}"
_NAME, _CODE = rf"(?P<name>{_WORD})", r"(?P<code>\d+)"
_SIDES = {"left", "right", "l", "r", "lh", "rh"}
# The first that fits every line is taken.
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
        Those of the label image. AAL's images hold either its indices or its codes.
    """
    lines = [line for line in map(_cells_of, text.split("\n")) if line]
    if lines and lines[0].isdigit():  # AAL starts with the background, and does not name it
        del lines[0]
    for layout, pattern in _LAYOUTS.items():
        rows = [match for line in lines if (match := re.fullmatch(pattern, line))]
        if not lines or len(rows) < len(lines) or _is_misread(layout, rows):
            continue
        column = "index"
        if layout == "AAL":
            indices, codes = (sum(int(r[c]) in values for r in rows) for c in ("index", "code"))
            column = "code" if codes > 2 * indices else "index"
        pairs = [(int(row[column]), _name_with_side(row)) for row in rows]
        if layout in ("MRtrix3", "FreeSurfer"):  # which give old and new names one index
            return list(dict(reversed(pairs)).items())[::-1]
        return pairs
    return None


def _cells_of(line: str) -> str:
    """Return a line without its comment, and with tabs for the commas that part its cells."""
    if line.lstrip().startswith("#") or '"' not in line:
        line = re.sub(r"^\s*#.*|(?<=\d)\s+#.*", "", line)
    line = line.strip(" \t,;")
    return line if '"' in line or "\t" in line else re.sub(r"[,;]", "\t", line)


def _name_with_side(row: re.Match[str]) -> str:
    """Join a side that stands in a cell of its own to the name."""
    name, rest = row["name"].strip(), row.groupdict().get("rest") or ""
    others = [cell for cell in (cell.strip(' "') for cell in re.split(r"[\t,;]", rest)) if cell]
    if others and name.lower() in _SIDES:
        return f"{others[0]}_{name}"
    return "_".join([name, *(cell for cell in others[:1] if cell.lower() in _SIDES)])


def _is_misread(layout: str, rows: list[re.Match[str]]) -> bool:
    """Whether a name of several words, such as ``Area 4`` or ``Left putamen``, was cut apart."""
    names = [row["name"] for row in rows]
    if layout == "MRtrix3":
        words = sum(bool(re.search("[a-z]{4}", row["short"])) for row in rows)
        sided = any({row["short"].lower(), row["name"].lower()} & _SIDES for row in rows)
        return sided or words > len(rows) / 2
    return layout.startswith("AAL") and len(set(names)) < len(names)
