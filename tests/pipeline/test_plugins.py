"""Models from other packages, starting with the one in the manual."""

import os
import re
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from hydiprep.simulate import Phantom, scan
from hydiprep.simulate.schemes import shelled
from tests.commands import call, command, participant, participant_process
from tests.support import (
    ROOT,
    add_run,
    derivative,
    dwimap,
    load,
    new_dataset,
    printed,
    record,
    sidecar,
    statistic,
    table,
)

MANUAL = (ROOT / "docs/plugins.md").read_text()
STRETCHED, OF_DIPY = re.findall(r"```python\n(.*?)```", MANUAL, re.S)
FEW = ("--preprocessed", "--streamlines", 0, "--species", "phantom", "--models", "qspace")
PATCHY = """
import numpy as np
from hydiprep.models import Model, Output

def fit(signal, gradients, noise):
    assert noise.shape == signal.shape[:1]
    count = np.arange(len(signal))
    return {"odd": np.where(count % 4 == 3, np.nan, count % 2)}

MODEL = Model("patchy", "<b>Patchy</b>", fit, (Output("odd", "1", "<i>odd</i>"),))
"""
ALONG_AN_AXIS = """
import numpy as np
from hydiprep.models import Model, Option, Output

def fit(signal, gradients, axis):
    return {"dir": np.tile(np.eye(3)[axis], (len(signal), 1)), "weight": signal[:, 0]}

MODEL = Model(
    "straight", "Straight", fit,
    (Output("dir", "1", "One axis", "unit3vector"), Output("weight", "arbitrary", "b0")),
    user_options=(Option("axis", "whole", "0 to 2", default=0),), tracked="dir", stopping="weight",
)
"""


def add_package(site, name, source, target="MODEL"):
    """Lay a package out as pip does."""
    (info := site / f"{name}_model-2.0.dist-info").mkdir(parents=True, exist_ok=True)
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}-model\nVersion: 2.0\n")
    (info / "entry_points.txt").write_text(f"[hydiprep.models]\n{name} = {name}_model:{target}\n")
    (site / f"{name}_model.py").write_text(source)
    return os.environ | {"PYTHONPATH": os.pathsep.join([str(site), str(ROOT)])}


@pytest.fixture
def bids(tmp_path):
    add_run(root := new_dataset(tmp_path / "bids"), "sub-01")
    return root


def test_the_manuals_package_gets_all_that_a_built_in_model_does(bids, tmp_path):
    (source := tmp_path / "source").mkdir()
    (source / "stretched.py").write_text(STRETCHED)
    (source / "pyproject.toml").write_text(re.search(r"```toml\n(.*?)```", MANUAL, re.S)[1])
    site, out = tmp_path / "site", tmp_path / "out"
    call(Path(sys.executable).name, "-m", "pip", "install", "--no-deps", "--target", site, source)
    env = add_package(site, "msdki", OF_DIPY, "MSDKI")
    plan = participant_process(bids, out, "--dry-run", env=env)
    assert "run    stretched" in plan and "skip   msdki: not named" in plan
    participant_process(bids, out, *FEW, "stretched", "msdki", env=env)

    alpha, white = (
        dwimap(out, "sub-01", "stretched", "alpha"),
        load(out, "sub-01", "seg-tissue_dseg") == 2,
    )
    mean = statistic(out, "sub-01", "tissue", "stretched", "alpha")["WM"]
    assert mean == pytest.approx(alpha[white].mean(), rel=1e-4) and 0.4 < mean < 1
    assert statistic(out, "sub-01", "tissue", "msdki", "msk")["WM"] > 0
    model = sidecar(out, "sub-01", "model-stretched_param-ddc_dwimap")["Model"]
    assert model["Package"] == "hydiprep-stretched 1.0"
    assert "@article{bennett2003" in (out / "logs/CITATION.bib").read_text()
    page = (out / "sub-01.html").read_text()
    assert "alpha: Stretching exponent" in page and "could not be drawn" not in page
    assert "A stretched exponential (Bennett et al. 2003) was fitted up to b = 5000" in page

    participant(bids, out, "--reports-only")
    command("hydiprep", bids, out, "group")
    assert "alpha: Stretching exponent" in (out / "sub-01.html").read_text()
    assert "stretched" in set(table(out / "group/seg-tissue_scalarstats.tsv").model)


def test_zero_is_a_value_and_an_edit_is_noticed(bids, tmp_path):
    site, out = tmp_path / "site", tmp_path / "out"
    (tmp_path / "plugin.yml").write_text("plugin: MultiProc\n")
    options = (*FEW, "patchy", "--use-plugin", tmp_path / "plugin.yml")
    said = participant_process(bids, out, *options, env=add_package(site, "patchy", PATCHY))
    assert "25%" in printed(said, "voxels-not-fitted")
    assert statistic(out, "sub-01", "tissue", "patchy", "odd")["GM"] == pytest.approx(
        1 / 3, abs=0.05
    )
    assert not re.search("<b>Patchy|<i>odd", (out / "sub-01.html").read_text())
    po = derivative(out, "sub-01", "model-qspace_param-po_dwimap.nii.gz")
    written, edited = po.stat().st_mtime, PATCHY.replace("count % 2)", "count * 0 + 7.0)")
    participant_process(bids, out, *FEW, "patchy", env=add_package(site, "patchy", edited))
    assert statistic(out, "sub-01", "tissue", "patchy", "odd")["GM"] == 7
    assert po.stat().st_mtime == written and nib.load(po).get_fdata().any()


def test_the_group_level_names_two_versions_of_a_package(bids, tmp_path):
    add_run(bids, "sub-02")
    site, out = tmp_path / "site", tmp_path / "out"
    env = add_package(site, "patchy", f"{PATCHY}\nimport its_helper")
    (site / "patchy_model-2.0.dist-info/top_level.txt").write_text("patchy_model\nits_helper\n")
    for label in ("01", "02"):
        (site / "its_helper.py").write_text(f"EDIT = '{label}'")
        participant_process(bids, out, *FEW, "patchy", "--participant-label", label, env=env)
    assert "packages differs" in command("hydiprep", bids, out, "group")


def test_a_package_has_an_option_and_feeds_the_tractography(tmp_path):
    phantom = Phantom(shelled([1000], [12], 2), (8, 8, 8), (22, 26, 20), noise=15)
    bids, out = new_dataset(tmp_path / "bids"), tmp_path / "out"
    for subject in ("sub-01", "sub-02"):
        add_run(bids, subject, scan(phantom).series, phantom.gradients, phantom.grid.affine)
    env = add_package(tmp_path / "site", "straight", ALONG_AN_AXIS)
    options = ("--preprocessed", "--streamlines", 50, "--species", "phantom")
    options += ("--models", "tensor", "straight")
    for label, chosen, axis in (("01", (), 0), ("02", ("--model-option", "straight.axis=1"), 1)):
        participant_process(bids, out, *options, *chosen, "--participant-label", label, env=env)
        path = derivative(out, f"sub-{label}", "model-straight_streamlines.tck")
        spans = np.array([np.ptp(line, axis=0) for line in nib.streamlines.load(path).streamlines])
        assert (spans[:, axis] > 8).all() and np.delete(spans, axis, axis=1).max() < 1e-3
    assert sidecar(out, "sub-02", "model-straight_param-dir_dwimap")["Model"]["Options"] == {
        "axis": 1
    }
    assert "straight.axis" in printed(command("hydiprep", bids, out, "group"), "protocols-differ")
    for wrong, cause in (("straight.axes=1", "It has axis"), ("straight.axis=0.5", "whole number")):
        assert cause in participant_process(bids, out, "--model-option", wrong, env=env, status=2)


WITH_A_FILE = """
import numpy as np
from hydiprep.models import Model, Option, Output

def fit(signal, gradients, table, po_bmax):
    return {"value": np.full(len(signal), float(open(table).read()))}

OPTIONS = Option("table", "path", "one number"), Option("po_bmax", "positive", "", default=1)
MODEL = Model("read", "Read", fit, (Output("value", "1", "It"),), user_options=OPTIONS)
"""


def test_options_are_compared_by_their_files_and_hide_no_built_in_one(bids, tmp_path):
    add_run(bids, "sub-02")
    env, out = add_package(tmp_path / "site", "read", WITH_A_FILE), tmp_path / "out"
    for label, b in (("01", 2500), ("02", 5000)):
        (tmp_path / label).mkdir()
        (tmp_path / label / "number.txt").write_text(label)
        options = ("--model-option", "read.table=number.txt", "--po-bmax", b)
        options += ("--participant-label", label)
        participant_process(bids, out, *FEW, "read", *options, env=env, cwd=tmp_path / label)
    assert statistic(out, "sub-02", "tissue", "read", "value")["WM"] == 2
    lines = printed(command("hydiprep", bids, out, "group"), "protocols-differ").splitlines()
    assert {"read.table", "po_bmax"} <= {line.split()[1] for line in lines}


def test_packages_that_fail_to_load_are_named_and_the_rest_run(bids, tmp_path):
    faults = {
        "absent": ("import no_such_library", "No module named 'no_such_library'"),
        "exits": ("raise SystemExit(3)", "SystemExit"),
        "other": ("MODEL = 1", "not a hydiprep.models.Model"),
        "clash": (PATCHY.replace('"patchy"', '"Tensor"'), "the name Tensor is taken"),
        "step": (PATCHY.replace('"patchy"', '"tables"'), "the name tables is taken"),
        "path": (PATCHY.replace('"odd", "1"', '"../odd", "1"'), "letters and digits"),
    }
    for name, (source, _) in faults.items():
        env = add_package(tmp_path / "site", name, source)
    said = participant_process(bids, out := tmp_path / "out", *FEW, env=env)
    assert record(out, "sub-01")["status"] == "done"
    for name, (_, cause) in faults.items():
        assert re.search(f"{name} of {name}-model 2.0 could not be loaded .*{cause}", said)
    assert "no_such_library" in participant_process(
        bids, out, "--models", "absent", env=env, status=2
    )
