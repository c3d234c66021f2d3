"""Text files, however an editor or a spreadsheet saved them."""

import codecs
import json
import re
from pathlib import Path
from typing import Any

from hydiprep.errors import InputError
from hydiprep.limits import MAX_TEXT_BYTES

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHY = str.maketrans(
    {"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": None, "\u200b": None, "\x1a": None}
)
_WINDOWS_1252 = {0xDC00 + n: bytes([n]).decode("cp1252", "replace") for n in range(128, 256)}
# Matches strings too, so that a comma inside one is passed over.
_TRAILING_COMMA = re.compile(r'("(?:\\.|[^"\\])*")|,(?=\s*[}\]])')


def require_file(path: Path) -> int:
    """Return the size of a file, which must exist and hold something."""
    if path.is_symlink() and not path.exists():
        raise InputError(path, "is a broken link. Fetch the file (with DataLad: `datalad get`).")
    if not path.is_file():
        raise InputError(path, "does not exist or is not a file. Check the path.")
    size = path.stat().st_size
    if size == 0:
        raise InputError(path, "is empty. Restore it from its source.")
    return size


def read_text(path: Path) -> str:
    """Return the text of a file with plain line ends, spaces and minus signs."""
    if require_file(path) > MAX_TEXT_BYTES:
        raise InputError(
            path, f"is over the limit of {MAX_TEXT_BYTES >> 20} MB for text. Is it the right file?"
        )
    text = _decode(path.read_bytes())
    if "\0" in text:
        raise InputError(path, "is not a text file. Save it as plain UTF-8 text.")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    # Searching is many times faster than translating, and most files need nothing.
    return text.translate(_TYPOGRAPHY) if any(chr(code) in text for code in _TYPOGRAPHY) else text


def read_json(path: Path) -> dict[str, Any]:
    """Return a JSON object, with stray spaces trimmed from its keys and strings."""
    text = read_text(path)
    if re.search(r",\s*[}\]]", text):
        text = _TRAILING_COMMA.sub(lambda match: match[1] or "", text)
    try:
        content = json.loads(text, object_pairs_hook=_trimmed, strict=False)
    except (ValueError, RecursionError) as error:
        raise InputError(path, f"is not valid JSON ({error}). Mend it in an editor.") from None
    if not isinstance(content, dict):
        raise InputError(path, 'is not valid JSON for BIDS. It must hold {"key": value} pairs.')
    return content


def _trimmed(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    return {key.strip(): value.strip() if isinstance(value, str) else value for key, value in pairs}


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw.count(0) > len(raw) / 4:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError:
        # Each byte that is not UTF-8 is taken for Windows-1252, which covers Latin-1 too.
        return raw.decode(errors="surrogateescape").translate(_WINDOWS_1252)
