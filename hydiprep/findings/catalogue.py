"""Reading the catalogue of findings."""

import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Literal, get_args

# From the most serious to the least. A fault means that results are wrong, and a warning that
# something was mended or is in doubt. "undecided" is a check that could not tell. A note puts no
# number in doubt, and so leaves the verdict alone.
Severity = Literal["fault", "warning", "undecided", "note"]
SEVERITIES: tuple[Severity, ...] = get_args(Severity)


@dataclass(frozen=True)
class Entry:
    """One kind of finding.

    Attributes
    ----------
    code : str
    topic : str
        The title of its file, which is its heading in the manual.
    severity : {"fault", "warning", "undecided", "note"}
    message : str
        A template for `str.format`.
    cause, cure : str
        For the manual, in Markdown.
    explains_others : bool
        This problem also makes other checks fire, so it is listed before them.
    symptoms : list of str
        The codes of findings that it causes, and whose advice would mislead. It takes their place.
    needs_a_symptom : bool
        It is reported only in the place of such a finding.
    """

    code: str
    topic: str
    severity: Severity
    message: str
    cause: str
    cure: str
    explains_others: bool = False
    symptoms: Sequence[str] = ()
    needs_a_symptom: bool = False


@cache
def catalogue() -> dict[str, Entry]:
    """Return every kind of finding by its code, in the order of the manual."""
    paths = Path(__file__).parent.glob("*.toml")
    files = [tomllib.loads(path.read_text(encoding="utf-8")) for path in paths]
    entries = {}
    for content in sorted(files, key=lambda content: content["position"]):
        for code, fields in content["findings"].items():
            if code in entries:
                raise ValueError(f"the catalogue of findings has the code {code} twice")
            entries[code] = Entry(code, content["title"], **fields)
    return entries
