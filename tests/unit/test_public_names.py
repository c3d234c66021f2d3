"""What was released keeps working: public names, their arguments, and options."""

import importlib
import inspect
import re

import pytest
from nipype.interfaces.base import BaseInterface

from hydiprep.cli import parser, phantom, slurm, validate
from hydiprep.models import MODELS
from tests.cases.released import RELEASED
from tests.support import ROOT

PUBLIC = (
    "acquisition",
    "anatomy",
    "bids",
    "cohort",
    "errors",
    "execution",
    "interfaces",
    "models",
    "numerics",
    "planning",
    "preproc",
    "settings",
    "simulate",
    "workflows",
)


def public_names():
    modules = (importlib.import_module(f"hydiprep.{name}") for name in PUBLIC)
    return {
        module.__name__: {name: getattr(module, name) for name in module.__all__}
        for module in modules
    }


def interface():
    """Yield lines of an owner, a colon, and the names that it offers."""
    for module, members in public_names().items():
        for name, member in members.items():
            if inspect.isclass(member) and issubclass(member, BaseInterface):
                offered = sorted(
                    {
                        *member.input_spec().copyable_trait_names(),
                        *member.output_spec().copyable_trait_names(),
                    }
                )
            elif inspect.isclass(member) and issubclass(member, Exception):
                offered = []
            else:
                offered = list(inspect.signature(member).parameters)
            yield " ".join([f"{module}.{name}:", *offered])
    for command in (
        parser.build_parser(),
        phantom.build_parser(),
        slurm.build_slurm_parser(),
        validate.build_parser(),
    ):
        yield " ".join([f"{command.prog}:", *command._option_string_actions])
    for model in MODELS.values():
        yield " ".join([f"model-{model.name}:", *(output.key for output in model.outputs)])


@pytest.mark.parametrize("listed", sorted(RELEASED.glob("interface-*")), ids=lambda path: path.name)
def test_nothing_that_was_released_has_gone(listed):
    def offers(lines):
        return {(words[0], word) for words in map(str.split, lines) for word in words}

    assert offers(listed.read_text().splitlines()) - offers(interface()) == set()


def test_the_modules_that_a_released_manual_names_are_still_there():
    from hydiprep.anatomy.tissue_classes import classify_tissues
    from hydiprep.simulate.schemes import hydi
    from hydiprep.simulate.tissues import sticks

    assert all(map(callable, (classify_tissues, hydi, sticks)))


def test_the_manual_lists_what_is_public():
    manual = (ROOT / "docs/python.md").read_text().partition("## What is public")[2]
    assert [
        name for members in public_names().values() for name in members if f"`{name}`" not in manual
    ] == []


def test_public_names_say_what_they_take():
    missing = []
    for members in public_names().values():
        for name, member in members.items():
            text = inspect.getdoc(member) or ""
            described = inspect.isclass(member) and issubclass(member, BaseInterface | Exception)
            # Each field of Settings is an option of the command, and is described there.
            if described or name == "Settings":
                missing += [] if text else [name]
                continue
            lists = text.partition("----\n")[2]
            parameters = inspect.signature(member).parameters
            missing += [
                f"{name}.{own}" for own in parameters if not re.search(rf"\b{own}\b", lists)
            ]
    assert missing == []
