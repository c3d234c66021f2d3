"""Label images and masks from elsewhere are held against their tables and against the scan."""

import nibabel as nib
import numpy as np
import pytest

from hydiprep.anatomy.labels.naming import label_named, read_labels
from tests.commands import command, participant
from tests.support import (
    add_run,
    derivative,
    dwimap,
    messages,
    new_dataset,
    printed,
    record,
    slab,
    statistic,
    table,
)

TENSOR = ("--preprocessed", "--models", "tensor", "--streamlines", 0)
# The slab is stored from right to left.
RIGHT, MIDDLE, LEFT = (np.s_[start : start + 4, 14:20] for start in (7, 13, 19))
TWO = "index\tname\n1\tLeft_A\n2\tRight_A"
THREE = "index\tname\n{}\tThalamus\n{}\tCaudate\n{}\tPutamen"
# The name, the values on the left, in the middle and on the right, and the table.
IMAGES = {
    "seg-sound": ((1, 0, 2), TWO),
    "seg-mirrored": ((2, 0, 1), TWO),
    "seg-oneside": ((0, 0, 1), "1 ctx-lh-insula"),
    "seg-fromzero": ((1, 2, 3), THREE.format(0, 1, 2)),
    "seg-fromtwo": ((1, 2, 3), THREE.format(2, 3, 4)),
    "seg-resampled": ((1, 2.02, 3), THREE.format(1, 2, 3)),
    "seg-negative": ((-1, 2, 3), None),
    "seg-allen": ((614454277, 614454276, 182305689), THREE.format(614454277, 614454276, 182305689)),
    "seg-long": ((5, 0, 900), "\n".join(f"{n} area{n}" for n in range(1373))),
    "seg-short": ((1, 7, 2), TWO),
    "seg-twice": ((1, 0, 2), "1 Insula\n2 Insula"),
    "": ((1, 2, 3), None),
}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("labels")
    add_run(new_dataset(root / "bids"), "sub-01")
    (folder := root / "drawn/sub-01/dwi").mkdir(parents=True)
    for name, (values, text) in IMAGES.items():
        image, stem = (
            np.zeros(slab()[0].shape[:3]),
            "_".join(filter(None, ("sub-01", name, "dseg"))),
        )
        image[LEFT], image[MIDDLE], image[RIGHT] = values
        nib.save(nib.Nifti1Image(image, slab()[2]), folder / f"{stem}.nii.gz")
        if text:
            (folder / f"{stem}.tsv").write_text(text)
    participant(
        root / "bids", root / "out", *TENSOR, "--derivatives", root / "drawn", pictures=True
    )
    return root / "bids", root / "out"


def regions(out, name):
    rows = table(derivative(out, "sub-01", f"seg-{name}_scalarstats.tsv"))
    return list(dict.fromkeys(rows.region))


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("mirrored", "left and right swapped"),
        ("oneside", "left and right swapped"),
        ("fromzero", "counts from 0"),
        ("fromtwo", "counts from 2"),
        ("resampled", "2.02"),
        ("negative", "-1"),
    ],
)
def test_only_the_faulty_image_is_refused(study, name, cause):
    lines = messages(study[1], "sub-01", "labels-refused").splitlines()
    (line,) = [line for line in lines if f"seg-{name}_" in line]
    assert cause in line and len(lines) == 6
    assert not derivative(study[1], "sub-01", f"seg-{name}_scalarstats.tsv").exists()
    assert regions(study[1], "sound") == ["A"]


def test_both_reports_name_a_refusal(study):
    assert "seg-mirrored" in printed(command("hydiprep", *study, "group"), "labels-missing")
    page = (study[1] / "sub-01.html").read_text()
    assert "left and right swapped" in page and "could not be drawn" not in page


def test_large_labels_are_exact(study):
    md = dwimap(study[1], "sub-01", "tensor", "md", "inner")
    found = statistic(study[1], "sub-01", "allen", "tensor", "md", "inner")
    assert found.tolist() == pytest.approx([md[box].mean() for box in (LEFT, MIDDLE, RIGHT)], 1e-5)


def test_tables_list_what_the_image_has_under_the_right_names(study):
    out = study[1]
    assert regions(out, "long") == ["area5", "area900"]
    assert regions(out, "custom") == ["GM", "WM", "CSF"]
    assert "Insula" in messages(out, "sub-01", "labels-share-a-name")
    assert "labels 7 of sub-01_seg-short" in messages(out, "sub-01", "labels-unnamed")


@pytest.mark.parametrize(
    ("name", "region", "side"),
    [
        ("thal-lh-VPL", "thal-VPL", "L"),
        ("hipp_right_CA1", "hipp_CA1", "R"),
        ("LeftPutamen", "Putamen", "L"),
        ("7Networks_RH_Vis_1", "7Networks_Vis_1", "R"),
        ("Leftover", "Leftover", "both"),
        ("Area_l_2", "Area_l_2", "both"),
    ],
)
def test_sides_in_names(name, region, side):
    assert label_named(1, name, None)[2:] == (region, side)


def test_workbenchs_label_list(real_data):
    labels = read_labels(next(real_data.glob("schaefer/*_label.txt")))
    assert len(labels) == 116 and labels[6] == (7, "PUT-rh", "PUT", "R")
    assert sum(label.hemisphere == "L" for label in labels) == 58


def test_a_mask_that_is_not_on_the_brain_is_named(tmp_path):
    bids, brain = new_dataset(tmp_path / "bids"), slab()[0][..., 0] > 300
    masks = {"fits": brain, "moved": np.roll(brain, 4, 1), "inverted": ~brain}
    masks["half"] = brain & (np.arange(30) < 15)[:, None, None]
    for label, mask in masks.items():
        add_run(bids, f"sub-{label}")
        (folder := tmp_path / f"masks/sub-{label}/dwi").mkdir(parents=True)
        image = nib.Nifti1Image(mask.astype(np.uint8), slab()[2])
        nib.save(image, folder / f"sub-{label}_desc-brain_mask.nii.gz")
    participant(bids, tmp_path / "out", *TENSOR, "--derivatives", tmp_path / "masks")
    named = [own for own in masks if messages(tmp_path / "out", f"sub-{own}", "mask-does-not-fit")]
    assert named == ["moved", "inverted"]
    assert record(tmp_path / "out", "sub-moved")["findings"][0]["Code"] == "mask-does-not-fit"
