"""The manual describes today's product."""

import re
import runpy

import pytest

from hydiprep.cli.parser import build_parser
from hydiprep.models import MODELS
from tests.support import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def output_rows():
    for model in MODELS.values():
        for param in dict.fromkeys(output.param for output in model.outputs):
            own = [output for output in model.outputs if output.param == param]
            descs = ", ".join(f"`{output.desc}`" for output in own if output.desc)
            yield (
                f"| `{model.name}` | `{param}` | {descs} | {own[0].units} | {own[0].description} |"
            )


def test_the_generated_pages_are_current():
    reference = runpy.run_path(str(ROOT / "docs/reference.py"))
    for name in reference["PAGES"]:
        assert (ROOT / "docs" / name).read_text() == reference["page_text"](name), "make reference"


def test_every_map_is_in_the_output_reference():
    listed = (ROOT / "docs/outputs.md").read_text().splitlines()
    assert [row for row in output_rows() if row not in listed] == []


def test_every_option_and_model_is_in_the_usage():
    usage = "".join((ROOT / "docs" / name).read_text() for name in ("usage.md", "stages.md"))
    parser = build_parser()
    assert [
        a.dest
        for a in parser._actions
        if a.option_strings and not any(f"`{flag}" in usage for flag in a.option_strings)
    ] == []
    assert [
        name for name in MODELS if f"`{name}`" not in usage or name not in parser.format_help()
    ] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]
