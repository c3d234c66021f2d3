"""The workflow that chooses and runs a segmenter."""

import json
import os
import sys
from pathlib import Path

import nibabel as nib
import pytest

from hydiprep.models import fit_qspace
from hydiprep.simulate import true_maps
from hydiprep.simulate.schemes import hydi, shelled
from hydiprep.workflows import init_segmentation_wf
from tests.cases.fast import FAST
from tests.cases.heads import TWO_SHELLS, Head
from tests.support import add_run, beside


def test_fsls_output_type_is_not_the_users(monkeypatch):
    monkeypatch.setenv("FSLOUTPUTTYPE", "NIFTI2_GZ")
    fast = init_segmentation_wf(segmenter="fast").get_node("fast")
    assert fast.inputs.environ["FSLOUTPUTTYPE"] == "NIFTI_GZ"


@pytest.fixture
def segment(tmp_path, monkeypatch):
    """Return a function that runs the workflow on a coarse head, with a stand-in for FAST."""
    fast = tmp_path / "fsl/bin/fast"
    fast.parent.mkdir(parents=True)
    fast.write_text(FAST.format(python=sys.executable))
    fast.chmod(0o755)
    monkeypatch.setenv("PATH", f"{fast.parent}:{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)

    def run(gradients, segmenter):
        head = Head(gradients, (4, 4, 4), (44, 54, 3))
        series, truth, has_po = head.acquire(), true_maps(head), len(gradients.shells) > 1
        dwi = add_run(tmp_path, "sub-01", series, gradients, head.grid.affine)
        images = {"mask_file": truth["mask"]}
        if has_po:
            images["po_file"] = fit_qspace(series, gradients, noise=head.level)["po"]
        workflow = init_segmentation_wf(segmenter=segmenter, has_po=has_po)
        workflow.base_dir, inputs = str(tmp_path), workflow.inputs.inputnode
        inputs.dwi_file = str(dwi)
        inputs.bval_file, inputs.bvec_file = (str(beside(dwi, end)) for end in (".bval", ".bvec"))
        for name, data in images.items():
            nib.save(nib.Nifti1Image(data.astype("f"), head.grid.affine), f"{name}.nii")
            setattr(inputs, name, str(tmp_path / f"{name}.nii"))
        last = next(node for node in workflow.run().nodes if node.name == "segmentation")
        dseg = Path(last.result.outputs.dseg_file)
        assert str(dseg) in last.result.outputs.derivatives
        ran_fast = any(tmp_path.rglob("*pve_0*"))
        return json.loads(beside(dseg, ".json").read_text()), ran_fast

    return run


OTHER = ["Anisotropy", "MeanSignal"]


@pytest.mark.parametrize(
    ("gradients", "segmenter", "used", "features", "code"),
    [
        (hydi(), "hmrf", "hmrf", ["Po"], None),
        (hydi(), "auto", "fast", ["Po"], None),
        (hydi(), "fast", "fast", ["Po"], None),
        (TWO_SHELLS, "hmrf", "hmrf", OTHER, None),
        (TWO_SHELLS, "auto", "hmrf", OTHER, None),
        (TWO_SHELLS, "fast", "fast", ["Po"], "fast-low-contrast"),
        (shelled([1000], [20]), "auto", "hmrf", OTHER, None),
        (shelled([1000], [20]), "fast", "hmrf", OTHER, "fast-without-po"),
    ],
)
def test_the_sidecar_says_what_ran(segment, gradients, segmenter, used, features, code):
    sidecar, ran_fast = segment(gradients, segmenter)
    assert (sidecar["Segmenter"], sidecar["Features"], ran_fast) == (used, features, used == "fast")
    assert ("of Po" in sidecar["Description"]) == (features == ["Po"])
    assert [found["Code"] for found in sidecar["Findings"]] == ([code] if code else [])
    assert len(sidecar["Warnings"]) == bool(code)
