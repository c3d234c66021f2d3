"""Mistakes that leave an image plausible: sides in odd names, interpolation, a missing session."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from tests.commands import participant
from tests.support import QUICK, add_run, dwimap, messages, new_dataset, slab


def supply(folder, name, values, names):
    (folder / "sub-01/dwi").mkdir(parents=True, exist_ok=True)
    stem = folder / f"sub-01/dwi/sub-01_seg-{name}_dseg"
    nib.save(nib.Nifti1Image(np.rint(values).astype(np.int16), slab()[2]), f"{stem}.nii")
    rows = "".join(f"{index}\t{own}\n" for index, own in enumerate(names, start=1))
    stem.with_suffix(".tsv").write_text(f"index\tname\n{rows}")


def test_only_the_faulty_label_images_are_named(tmp_path):
    bids, labels = new_dataset(tmp_path / "bids"), tmp_path / "labels"
    add_run(bids, "sub-01_ses-a"), add_run(bids, "sub-01_ses-b")
    values = np.zeros(slab()[0].shape[:3])
    for pair in range(4):  # The first axis runs from right to left.
        rows = slice(6 + 6 * pair, 10 + 6 * pair)
        values[18:23, rows], values[7:12, rows] = 2 * pair + 1, 2 * pair + 2
    infixed = [f"A_{side}_7_{pair}" for pair in range(4) for side in "LR"]
    supply(labels, "sound", values, infixed)
    supply(labels, "infix", values[::-1], infixed)
    supply(
        labels,
        "tail",
        values[::-1],
        [f"{name}{side}" for name in ("Put", "Cau", "Tha", "Pal") for side in "LR"],
    )
    supply(labels, "blurred", ndimage.shift(values, (0.4, 0.4, 0), order=1), "abcdefgh")
    participant(bids, tmp_path / "out", *QUICK, "--derivatives", labels, "--session-label", "a")

    def named(code):
        text = messages(tmp_path / "out", "sub-01_ses-a", code)
        return {name for name in ("sound", "infix", "tail", "blurred") if f"seg-{name}_" in text}

    assert named("labels-refused") == {"infix", "tail"}
    assert named("labels-interpolated") == {"blurred"}
    assert len(named("supplied-for-no-session")) == 4


@pytest.mark.parametrize("length", [1, 3])
def test_a_series_in_tiny_runs_gets_no_invented_gains(tmp_path, length):
    bids = new_dataset(tmp_path / "bids")
    add_run(bids, "sub-01", volumes=slice(16))
    for start in range(0, 16, length):
        add_run(bids, f"sub-02_run-{start:02}", volumes=slice(start, min(start + length, 16)))
    participant(bids, tmp_path / "out", "--preprocessed", "--models", "tensor", "--streamlines", 0)
    whole, split = (
        dwimap(tmp_path / "out", own, "tensor", "md", "inner") for own in ("sub-01", "sub-02")
    )
    assert np.median(split[whole > 0] / whole[whole > 0]) == pytest.approx(1, abs=0.01)
