"""The descriptions of the command for Boutiques, Nipoppy, BABS and Docker."""

import json
import os

import yaml

from hydiprep import __version__
from hydiprep.cli.parser import build_parser
from tests.cases.stand_ins import NIPOPPY
from tests.commands import call, command
from tests.support import ROOT


def test_the_shipped_descriptions_are_those_of_this_version():
    descriptor = json.loads((NIPOPPY / "descriptor.json").read_text())
    assert descriptor.pop("container-image")["image"] == f"hydiprep:{__version__}"
    assert descriptor == json.loads(command("hydiprep", "--bids-exec-spec"))
    assert json.loads((NIPOPPY / "config.json").read_text())["VERSION"] == __version__
    babs = yaml.safe_load((ROOT / "integrations/babs.yaml").read_text())
    arguments = babs["bids_app_args"]
    words = [arguments.pop("$SUBJECT_SELECTION_FLAG"), "sub-01", *sum(arguments.items(), ())]
    assert build_parser().parse_args(["a", "b", "participant", *words]).mem == 8000
    assert babs["zip_foldernames"] == {"hydiprep": __version__.replace(".", "-")}


def test_the_boutiques_descriptor_is_valid_and_gives_a_command_that_parses(tmp_path):
    (tmp_path / "tool.json").write_text(command("hydiprep", "--bids-exec-spec"))
    invocation = {
        "bids_dir": str(ROOT / "bids_examples/hydi"),
        "out_dir": "out",
        "analysis_level": "participant",
        "models": ["tensor", "qspace"],
        "po_bmax": 6000,
        "dry_run": True,
    }
    (tmp_path / "run.json").write_text(json.dumps(invocation))
    isolated = {"cwd": tmp_path, "env": os.environ | {"HOME": str(tmp_path)}}
    assert "OK" in call("bosh", "validate", "tool.json", **isolated)
    said = call("bosh", "exec", "simulate", "tool.json", "-i", "run.json", **isolated)
    words = next(line for line in said.splitlines() if line.startswith("hydiprep "))
    assert "run    qspace" in call(*words.split(), **isolated)


def test_the_dockerfile_passes_hadolint():
    assert not call("hadolint", ROOT / "Dockerfile")
