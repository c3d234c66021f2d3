"""Write the pages and the descriptor that are made from the code. `make reference` runs this."""

import json
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from pkgutil import resolve_name
from string import Formatter

from hydiprep.cli.boutiques import descriptor
from hydiprep.cli.parser import build_parser
from hydiprep.findings import catalogue
from hydiprep.interfaces.ports import result_traits
from hydiprep.stages import all_stages
from hydiprep.stages.spec import Stage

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


def stages_page() -> Iterator[str]:
    yield "# Stages"
    yield _GENERATED.format(source="hydiprep/stages/")
    yield (
        "A scan goes through these stages, in this order. `--dry-run` shows which of them it"
        " supports, and why any is skipped. [Usage](usage.md) explains the options, and"
        " [outputs](outputs.md) the files. The group level warns if a cohort's scans differ in"
        " anything that is compared."
    )
    for stage in all_stages():
        yield f"## {stage.title}"
        yield "\n".join(f"- **{label}:** {', '.join(own)}" for label, own in _facts(stage) if own)


def _facts(stage: Stage) -> Iterator[tuple[str, list[str]]]:
    work = resolve_name(stage.work)
    results = result_traits(work.output_spec).values() if isinstance(work, type) else []
    flags = [option.flag for option in stage.options]
    if stage.ignorable:
        flags.append(f"--ignore {stage.name}")
    titles = [part.title for part in (*stage.sections, *stage.tables) if part.title]
    yield "Name", [f"`{stage.name}`"]
    yield "Needs", [f"`{name}`" for name in stage.needs]
    yield "Options", [f"`{flag}`" for flag in flags]
    yield "Files", sorted(f"`{trait.bids_name}`".replace(".nii", ".nii.gz") for trait in results)
    yield "Gathered for the cohort", [f"`*_{table.suffix}.tsv`" for table in stage.tables]
    yield "Compared across the cohort", [f"`{own.column}`" for own in stage.comparisons]
    yield "In the report", titles


PAGES = {"findings.md": findings_page, "stages.md": stages_page}


def page_text(name: str) -> str:
    return "\n\n".join(PAGES[name]()) + "\n"


def _write_descriptor(path: Path) -> None:
    """Bring Nipoppy's copy of the Boutiques descriptor up to date."""
    image = json.loads(path.read_text())["container-image"]
    content = descriptor(build_parser()) | {"container-image": image}
    path.write_text(json.dumps(content, indent=2) + "\n")


if __name__ == "__main__":
    _write_descriptor(Path(__file__).parents[1] / "integrations/nipoppy/descriptor.json")
    for page in PAGES:
        Path(__file__).with_name(page).write_text(page_text(page), encoding="utf-8")
