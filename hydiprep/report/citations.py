"""Pandoc citations in a text: as BibTeX, and as words.

No BibTeX library is used. Entries are copied as they were written, and only their authors and years
are read, so a plugin's entry that a strict parser would refuse cannot stop a report.
"""

import re
from functools import cache
from pathlib import Path

from hydiprep.models import MODELS

_KEY = r"@(\w+(?:[:-]\w+)*)"


@cache
def _bibliography() -> dict[str, str]:
    """Return our entries and those of the models, by key. Ours win."""
    ours = Path(__file__).with_name("references.bib").read_text(encoding="utf-8")
    text = "\n".join([*(model.references for model in MODELS.values()), ours])
    entries = re.split(r"^\s*(?=@\w+\s*\{)", text, flags=re.MULTILINE)
    keyed = ((re.match(r"@\w+\s*\{\s*([^,\s]+)", entry), entry) for entry in entries)
    return {key[1]: entry.strip() for key, entry in keyed if key}


def _field(key: str, name: str) -> str:
    braced, quoted, bare = r"\{((?:[^{}]|\{[^{}]*\})*)\}", r'"([^"]*)"', r"(\d+)"
    match = re.search(rf"\b{name}\s*=\s*(?:{braced}|{quoted}|{bare})", _bibliography()[key], re.I)
    return " ".join("".join(match.groups("")).split()) if match else ""


def _short(key: str) -> str:
    surnames = [author.partition(",")[0] for author in _field(key, "author").split(" and ")]
    who = " and ".join(surnames)
    if len(surnames) > 2 or "others" in surnames:
        who = f"{surnames[0]} et al."
    return f"{who} {_field(key, 'year')}".strip() or key


def cited(text: str) -> list[str]:
    return [key for key in dict.fromkeys(re.findall(_KEY, text)) if key in _bibliography()]


def bibtex(text: str) -> str:
    """Return the entries that a text cites."""
    return "\n\n".join(_bibliography()[key] for key in cited(text)) + "\n"


def readable(text: str) -> str:
    """Spell out the citations, as (Author year)."""
    text = re.sub(r"\[(@[^\]]+)\]", r"(\1)", text)
    return re.sub(_KEY, lambda key: _short(key[1]) if key[1] in _bibliography() else key[0], text)
