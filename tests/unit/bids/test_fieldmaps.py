"""Which field map belongs to which run."""

import nibabel as nib
import numpy as np

from hydiprep.planning import plan_dataset
from tests.cases.fieldmaps import add_map
from tests.support import add_run, new_dataset, slab

THICK = np.tile(slab()[0], (1, 1, 3, 1))


def test_a_pair_along_another_axis_is_named(tmp_path):
    bids = new_dataset(tmp_path)
    add_run(bids, "sub-01", THICK, B0FieldSource="a", PhaseEncodingDirection="j")
    for name, direction in (("LR", "i"), ("RL", "i-")):
        fields = {"B0FieldIdentifier": "a", "PhaseEncodingDirection": direction}
        add_map(bids, f"sub-01_dir-{name}_epi", THICK[..., 0], slab()[2], **fields)
    (plan,) = plan_dataset(bids).plans
    assert plan.warnings[0].code == "fieldmap-unusable" and "phase axis" in plan.warnings[0]


def test_links_follow_bids(tmp_path):
    bids, affine, forward = new_dataset(tmp_path), slab()[2], {"PhaseEncodingDirection": "j"}
    back, named = {"PhaseEncodingDirection": "j-"}, {"B0FieldIdentifier": "own"}
    expected = {}
    for name in ("source", "session", "sbref", "parts"):
        subject = f"sub-{name}" + "_ses-2" * (name == "session")
        run = add_run(bids, subject, THICK, B0FieldSource="own", **forward)
        stem = {
            "session": "sub-session_ses-1_epi",
            "sbref": "sub-sbref_dir-PA_sbref",
            "parts": "sub-parts_part-mag_epi",
        }.get(name, "sub-source_run-2_epi")
        expected[subject] = add_map(
            bids, stem, THICK[..., 0], affine, "dwi" if name == "sbref" else "fmap", **back, **named
        )
        add_map(bids, f"{subject}_acq-a_epi", THICK[..., 0], affine, IntendedFor=run.name, **back)
    add_map(bids, "sub-parts_part-imag_epi", THICK[..., 0], affine, **back, **named)
    survey = plan_dataset(bids)
    assert {plan.prefix: plan.blips[1].path for plan in survey.plans} == expected
    unused = [notice for notice in survey.notices if notice.code == "file-not-used"]
    assert "sub-source_acq-a_epi.nii.gz" in " ".join(unused)


def test_the_header_gives_the_slice_axis(tmp_path):
    image = nib.Nifti1Image(THICK, slab()[2])
    image.header.set_dim_info(slice=1)
    add_run(new_dataset(tmp_path), "sub-01", image=image)
    assert plan_dataset(tmp_path).plans[0].scan.reference.metadata["SliceEncodingDirection"] == "j"
