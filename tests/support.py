"""Small datasets, and the results of a run.

Files go through NiBabel, not through the code under test.
"""

import hashlib
import json
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from hydiprep.simulate import Phantom, scan
from hydiprep.simulate.schemes import shelled

ROOT = Path(__file__).parents[1]
QUICK = ("--preprocessed", "--models", "tensor", "qspace", "--streamlines", "0")
TIMING = {"SmallDelta": 0.045, "BigDelta": 0.056}


@cache
def slab():
    """Return the series, gradients and LAS affine of four coarse slices with three shells."""
    phantom = Phantom(
        shelled([1000, 2500, 5000], [12, 16, 20], 4), (7, 7, 7), (30, 34, 4), noise=15
    )
    return np.rint(scan(phantom).series), phantom.gradients, phantom.grid.affine


def fsl_vectors(bvecs, affine):
    """Return world vectors as the rows of a bvec file."""
    rows = np.linalg.solve(affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0), bvecs.T)
    return rows * [[-1], [1], [1]] if np.linalg.det(affine) > 0 else rows


def new_dataset(root, **description):
    root.mkdir(parents=True, exist_ok=True)
    (root / "dataset_description.json").write_text(
        json.dumps({"Name": "test", "BIDSVersion": "1.10.0"} | description)
    )
    return root


def beside(image, extension):
    return image.with_name(image.name.split(".")[0] + extension)


def add_run(
    root,
    name,
    series=None,
    gradients=None,
    affine=None,
    *,
    volumes=slice(None),
    image=None,
    extension=".nii.gz",
    **sidecar,
):
    """Write a run such as ``sub-01_run-1``, by default of `slab`. Return its image's path."""
    series, gradients, affine = (
        own if own is not None else usual
        for own, usual in zip((series, gradients, affine), slab(), strict=True)
    )
    folders = [part for part in name.split("_") if part.startswith(("sub-", "ses-"))]
    path = Path(root, *folders, "dwi", f"{name}_dwi{extension}")
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(image or nib.Nifti1Image(series[..., volumes].astype(np.float32), affine), path)
    np.savetxt(beside(path, ".bval"), gradients.bvals[volumes][None], "%g")
    np.savetxt(beside(path, ".bvec"), fsl_vectors(gradients.bvecs[volumes], affine), "%.8f")
    fields = {key: value for key, value in (TIMING | sidecar).items() if value is not None}
    beside(path, ".json").write_text(json.dumps(fields))
    return path


def derivative(out, prefix, ending):
    folders = [part for part in prefix.split("_") if part.startswith(("sub-", "ses-"))]
    return Path(out, *folders, "dwi", f"{prefix}_{ending}")


def load(out, prefix, name):
    return nib.load(derivative(out, prefix, f"{name}.nii.gz")).get_fdata()


def dwimap(out, prefix, model, param, desc=None):
    return load(out, prefix, f"model-{model}_param-{param}{f'_desc-{desc}' if desc else ''}_dwimap")


def sidecar(out, prefix, name):
    return json.loads(derivative(out, prefix, f"{name}.json").read_text())


def record(out, prefix):
    return json.loads(Path(out, prefix.split("_")[0], "log", f"{prefix}_record.json").read_text())


def messages(out, prefix, code):
    """Return a scan's messages with this code, one on a line. The text is empty if it has none."""
    found = record(out, prefix)["findings"]
    return "\n".join(entry["Message"] for entry in found if entry["Code"] == code)


def first_warning(out, prefix, code):
    """Check that the warning which a user reads first has this code, and return its message."""
    first = record(out, prefix)["findings"][0]
    assert first["Code"] == code and first["Severity"] in ("fault", "warning"), first
    return first["Message"]


def alarms(out, prefix):
    """Return the codes of a scan's faults and warnings, and of its notes about results."""
    about_the_sidecar = ("eddy-currents-not-corrected", "ringing-remains")
    return [
        entry["Code"]
        for entry in record(out, prefix)["findings"]
        if entry["Severity"] != "undecided" and entry["Code"] not in about_the_sidecar
    ]


def printed(said, code):
    """Return the lines in which a command printed a finding with this code."""
    return "\n".join(line for line in said.splitlines() if f"({code})" in line)


def codes(findings):
    return [found.code for found in findings]


def table(path):
    return pd.read_csv(path, sep="\t", na_values="n/a", keep_default_na=False)


def statistic(out, prefix, seg, model, param, desc=None, hemisphere="both", column="mean"):
    rows = table(derivative(out, prefix, f"seg-{seg}_scalarstats.tsv"))
    chosen = (rows.model == model) & (rows.param == param) & (rows.hemisphere == hemisphere)
    return rows[chosen & (rows.desc == desc if desc else rows.desc.isna())].set_index("region")[
        column
    ]


def checksums(root, pattern="*"):
    files = (path for path in Path(root).rglob(pattern) if path.is_file())
    return {
        str(path.relative_to(root)): hashlib.sha256(path.read_bytes()).hexdigest() for path in files
    }


def angle(first, second):
    """Return the angle between axes, in degrees."""
    first, second = np.asarray(first, float), np.asarray(second, float)
    across = np.linalg.norm(np.cross(first, second), axis=-1)
    along = np.abs(np.sum(first * second, axis=-1))
    return np.where(across + along > 0, np.degrees(np.arctan2(across, along)), 90)


def dice(first, second):
    return 2 * np.sum(first & second) / (first.sum() + second.sum())


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def dipy_table(gradients):
    from dipy.core.gradients import gradient_table

    return gradient_table(gradients.bvals, bvecs=gradients.bvecs)
