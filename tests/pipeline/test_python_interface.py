"""Named outputs, subclasses, a dataset's graph, and the command as a function."""

import json
import logging
import os
import pickle
import shutil

import nibabel as nib
import numpy as np
import pytest
from nipype import Node, Workflow

from hydiprep import interfaces
from hydiprep.bids import open_results
from hydiprep.errors import UsageError
from hydiprep.execution import run
from hydiprep.interfaces.ports import result_traits
from hydiprep.models.registry import _OTHER_STEPS, MODELS
from hydiprep.planning import plan_dataset
from hydiprep.settings import Settings
from hydiprep.workflows import init_hydiprep_wf, init_scan_wf
from tests.commands import command, participant, participant_process
from tests.support import (
    QUICK,
    add_run,
    beside,
    checksums,
    derivative,
    dwimap,
    load,
    new_dataset,
    record,
    sidecar,
    table,
)

SETTINGS = Settings(preprocessed=True, models=("tensor", "qspace"), streamlines=0)


class Mine(interfaces.Tensor):
    def _signal(self):
        return super()._signal() ** 2


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    bids = new_dataset(folder / "bids")
    for name in ("sub-01_ses-a", "sub-01_ses-b", "sub-02_ses-a"):
        path = add_run(bids, name)
    beside(path, ".bval").unlink()
    participant_process(bids, folder / "out", *QUICK, status=1)
    return bids, folder / "out"


def series_of(out):
    names = {"dwi": "preproc_dwi.nii.gz", "bval": "preproc_dwi.bval", "bvec": "preproc_dwi.bvec"}
    names["mask"] = "brain_mask.nii.gz"
    return {
        f"{k}_file": str(derivative(out, "sub-01_ses-a", f"desc-{v}")) for k, v in names.items()
    }


def test_an_interface_can_be_subclassed(study, tmp_path):
    node = pickle.loads(pickle.dumps(Node(Mine(**series_of(study[1])), "mine", base_dir=tmp_path)))
    doubled = nib.load(node.run().outputs.md_inner).get_fdata()
    md = dwimap(study[1], "sub-01_ses-a", "tensor", "md", "inner")
    assert np.median(doubled[md > 0] / md[md > 0]) == pytest.approx(2, rel=0.02)


def test_one_map_gives_a_table_by_its_name_alone(study, tmp_path):
    out, series = study[1], series_of(study[1])
    dseg = str(derivative(out, "sub-01_ses-a", "seg-tissue_dseg.nii.gz"))
    csd = Node(interfaces.CSD(**series), "csd")
    stats = Node(interfaces.ScalarStats(dseg_files=dseg, mask_file=series["mask_file"]), "stats")
    workflow = Workflow("mine", base_dir=tmp_path)
    with pytest.raises(Exception, match="has no output called fluid"):
        workflow.connect(csd, "fluid", stats, "maps")
    workflow.connect(csd, "csf", stats, "maps")
    workflow.run()
    rows = table(tmp_path / "mine/stats/seg-tissue_scalarstats.tsv").set_index("region")
    csf = nib.load(tmp_path / "mine/csd/model-csd_param-csf_dwimap.nii").get_fdata()
    white = csf[load(out, "sub-01_ses-a", "seg-tissue_dseg") == 2]
    assert (white == 0).any() and rows.units["WM"] == 1
    assert rows["mean"]["WM"] == pytest.approx(white.mean(), rel=1e-4)


def test_a_plain_label_table_serves_and_its_changes_are_noticed(study, tmp_path):
    scan = study[1], "sub-01_ses-a"
    dseg = shutil.copy(derivative(*scan, "seg-tissue_dseg.nii.gz"), tmp_path / "seg-a_dseg.nii.gz")
    inputs = {"dseg_files": str(dseg), "mask_file": series_of(study[1])["mask_file"]}
    inputs["maps"] = str(derivative(*scan, "model-qspace_param-po_dwimap.nii.gz"))
    for name in ("grey", "cortex"):
        (tmp_path / "seg-a_dseg.tsv").write_text(f"index\tname\n1\t{name}\n")
        node = Node(interfaces.ScalarStats(**inputs), "stats", base_dir=tmp_path)
        assert list(table(node.run().outputs.table_file).region) == [name]


def test_unfitted_voxels_do_not_darken_a_map_in_another_space(study, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    series = series_of(study[1])
    image = nib.load(series["mask_file"])
    fitted = image.get_fdata() * (np.arange(image.shape[0]) % 4 > 0)[:, None, None]
    maps = ["model-a_param-b_dwimap.nii", "model-a_desc-fitted_dwiref.nii"]
    for name, values in zip(maps, (15 * fitted, fitted), strict=True):
        nib.save(nib.Nifti1Image(values, image.affine), name)
    shift = nib.affines.from_matvec(np.eye(3), [2, 1, 0]).tolist()
    alignment = {"AlignmentFailure": None, "Affine": shift, "Space": "T1w", "Image": "a"}
    (tmp_path / "quality.json").write_text(json.dumps(alignment))
    (path,) = (
        interfaces.ToAnatomy(
            maps=maps, anat_file=series["mask_file"], quality_file="quality.json", **series
        )
        .run()
        .outputs.map_files
    )
    np.testing.assert_allclose(np.unique(nib.load(path).get_fdata().round(3)), [0, 15])


def test_a_datasets_graph_writes_what_the_command_does(study, tmp_path):
    (bids, by_command), out = study, tmp_path / "out"
    with pytest.warns(UserWarning, match="sub-02.*bval"):
        workflow = init_hydiprep_wf(bids, out, settings=SETTINGS)
    workflow.base_dir = tmp_path
    graph = workflow.run()
    assert checksums(out, "sub-*_ses-*.nii.gz") == checksums(by_command, "sub-*_ses-*.nii.gz")
    assert checksums(out, "*stats.tsv") == checksums(by_command, "*stats.tsv")
    assert record(out, "sub-01_ses-b") == record(by_command, "sub-01_ses-b")
    assert "Failed   sub-02_ses-a" in command("hydiprep", bids, out, "group")
    assert participant(bids, out, *QUICK, status=1).count("up to date") == 2
    for node in graph.nodes:
        if not node.name.startswith("write_") and hasattr(node.inputs, "code"):
            outputs, ports = node.result.outputs, result_traits(node.interface.output_spec)
            named = str([getattr(outputs, port) for port in ports])
            assert [
                p for p in outputs.derivatives or () if p not in named and p[-5:] != ".json"
            ] == []


def test_files_to_reuse_must_all_be_there(study, tmp_path):
    plan = plan_dataset(study[0], SETTINGS).plans[0]
    files = list(series_of(study[1]).values())
    with pytest.raises(UsageError, match="the files to reuse lack desc-"):
        init_scan_wf(plan, tmp_path, reuse={"preproc": files})
    assert {step.name for step in plan.steps} <= {*MODELS, *_OTHER_STEPS}


def test_the_function_resumes_the_command_and_leaves_the_process_as_it_was(study, capfd):
    before = dict(os.environ), list(logging.root.handlers)
    options = {"participant_label": "01", "preprocessed": True, "streamlines": 0}
    assert run(*map(str, study), models=["tensor", "qspace"], b0_threshold=50, **options) == 0
    assert capfd.readouterr().err.count("up to date") == 2
    assert run(*study, reports_only=True) == 0
    assert (dict(os.environ), logging.root.handlers) == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": ["tensor"]}, "Is it models"),
        ({"ignore": ["denoising"]}, "ignore must be among"),
        ({"noise_floor": "Rician"}, "noise_floor must be among"),
        ({"po_bmax": -1}, "po_bmax must be"),
        ({"nprocs": 0}, "nprocs must be"),
        ({"participant_label": 1}, "must be text"),
        ({"preprocessed": "no"}, "True or False"),
    ],
)
def test_the_function_refuses_what_the_command_would(study, tmp_path, options, message):
    with pytest.raises(UsageError, match=message):
        run(study[0], tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_pybids_finds_a_map_by_model_and_param(study):
    layout = open_results(study[1])
    (found,) = layout.get(session="b", model="qspace", param="po", extension=".nii.gz")
    assert found.path == str(
        derivative(study[1], "sub-01_ses-b", "model-qspace_param-po_dwimap.nii.gz")
    )
    assert found.get_metadata()["Model"]["Name"] == "qspace" and not layout.get(suffix="figure")


def test_each_tensor_gives_the_fa_when_it_is_read_as_it_is_labelled(study):
    out, scan = study[1], "sub-01_ses-a"
    labels = {
        param: sidecar(out, scan, f"model-tensor_param-{param}_desc-inner_dwimap")[
            "OrientationEncoding"
        ]
        for param in ("tensor", "diffusivity")
    }
    assert labels["tensor"]["TensorRank"] == 2 and labels["diffusivity"]["Type"] != "tensor"
    fa = dwimap(out, scan, "tensor", "fa", "inner")
    for param, order in (
        ("tensor", [0, 1, 2, 1, 3, 4, 2, 4, 5]),
        ("diffusivity", [0, 3, 4, 3, 1, 5, 4, 5, 2]),
    ):
        elements = dwimap(out, scan, "tensor", param, "inner")[fa > 0][:, order]
        values = np.maximum(np.linalg.eigvalsh(elements.reshape(-1, 3, 3)), 0)
        expected = np.sqrt(4.5 * values.var(axis=1) / np.sum(values**2, axis=1))
        np.testing.assert_allclose(fa[fa > 0], expected, atol=1e-4)
