"""Write the pages of the manual that are made from the code. `make reference` runs this."""

from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from string import Formatter

from hydiprep.findings import catalogue

_GENERATED = "<!-- Made by `make reference`. Edit {source}, and not this file. -->"


def findings_page() -> Iterator[str]:
    yield "# Findings"
    yield _GENERATED.format(source="hydiprep/findings/*.toml")
    yield (
        "Whatever hydiprep finds in your data has a code, a severity and a message. The wording of"
        " a message may improve, but its code never changes, so count and filter by the code. A"
        " scan's findings are under `Findings` in its `desc-qc_metrics.json`, and their codes are"
        " in `group/qc.tsv`. Those of the cohort are in `group/findings.tsv`."
    )
    yield (
        "| Severity | Meaning | The scan's verdict |\n|---|---|---|\n"
        "| `fault` | Results are wrong or missing | `fail` |\n"
        "| `warning` | Something was mended, or is in doubt | `check` |\n"
        "| `undecided` | A check could not tell, or did not run | `check` |\n"
        "| `note` | No number is in doubt | unchanged |"
    )
    for topic, entries in groupby(catalogue().values(), lambda entry: entry.topic):
        yield f"## {topic}"
        rows = ["| Code | Severity | Message | Cause | Cure |", "|---|---|---|---|---|"]
        for entry in entries:
            cells = entry.severity, _without_fields(entry.message), entry.cause, entry.cure
            rows.append(f"| `{entry.code}` | {' | '.join(cells)} |")
        yield "\n".join(rows)


def _without_fields(message: str) -> str:
    parts = Formatter().parse(message)
    return "".join(text + ("…" if field else "") for text, field, *_ in parts)


PAGES = {"findings.md": findings_page}


def page_text(name: str) -> str:
    return "\n\n".join(PAGES[name]()) + "\n"


if __name__ == "__main__":
    for page in PAGES:
        Path(__file__).with_name(page).write_text(page_text(page), encoding="utf-8")
