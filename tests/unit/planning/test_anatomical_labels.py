"""Which anatomical image a supplied label image belongs to."""

import json

import nibabel as nib
import numpy as np
import pytest

from hydiprep.planning import plan_dataset
from hydiprep.settings import Settings
from tests.cases.anatomical import save
from tests.support import add_run, codes, new_dataset


@pytest.mark.parametrize(
    ("labels", "fields", "shift", "expected"),
    [
        ("run-2_label-a", {}, 0, "run-2_T1w"),
        ("space-T2w_label-a", {}, 0, "T2w"),
        ("label-a", {"SpatialReference": "bids:raw:sub-01/anat/sub-01_T2w.nii.gz"}, 0, "T2w"),
        ("label-a", {"Sources": ["bids:raw:sub-01/anat/sub-01_run-2_T1w.nii.gz"]}, 0, "run-2_T1w"),
        ("label-a", {}, 2, "run-2_T1w"),
        ("label-a", {}, 0, None),
    ],
)
def test_labels_follow_the_image_that_they_were_made_on(tmp_path, labels, fields, shift, expected):
    def add(root, name, shift):
        path = root / f"sub-01/anat/sub-01_{name}.nii.gz"
        save(path, np.ones((9, 9, 9)), nib.affines.from_matvec(np.eye(3), [shift, 0, 0]))
        return path

    add_run(bids := new_dataset(tmp_path / "bids"), "sub-01")
    for number, name in enumerate(("run-1_T1w", "run-2_T1w", "T2w"), start=1):
        add(bids, name, number)
    path = add(tmp_path / "labels", f"{labels}_mask", shift)
    path.with_name(f"sub-01_{labels}_mask.json").write_text(json.dumps(fields))
    (plan,) = plan_dataset(bids, Settings(derivatives=(tmp_path / "labels",))).plans
    (image,) = (anatomy.image.name for anatomy in plan.anatomies if anatomy.labels)
    assert image == f"sub-01_{expected or 'run-1_T1w'}.nii.gz"
    assert ("labels-image-ambiguous" in codes(plan.warnings)) == (expected is None)
