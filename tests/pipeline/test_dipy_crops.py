"""The default command on the real crops that DIPY ships."""

import shutil

import numpy as np
import pytest
from dipy.data import get_fnames

from tests.commands import participant
from tests.support import angle, dwimap, new_dataset, record


@pytest.mark.parametrize(
    ("name", "runs", "skips"),
    [
        ("small_101D", {"tensor", "dsi", "qspace", "gqi"}, {"biexp", "qball"}),
        ("small_64D", {"tensor", "qball", "csd"}, {"dsi", "qspace", "biexp"}),
    ],
)
def test_dipys_crops(tmp_path, name, runs, skips):
    folder = new_dataset(tmp_path / "bids") / "sub-01/dwi"
    folder.mkdir(parents=True)
    for path in get_fnames(name=name):
        shutil.copy(path, folder / f"sub-01_dwi{''.join(path.suffixes)}")
    said = participant(tmp_path / "bids", tmp_path / "out")
    steps = {step["name"]: step["skipped"] for step in record(tmp_path / "out", "sub-01")["steps"]}
    assert not any(steps[model] for model in runs) and all(steps[model] in said for model in skips)
    fa, v1 = (
        dwimap(tmp_path / "out", "sub-01", "tensor", param, "inner") for param in ("fa", "v1")
    )
    assert np.mean(fa > 0) > 0.95
    for model in runs - {"tensor"}:
        assert (
            np.median(
                angle(
                    dwimap(tmp_path / "out", "sub-01", model, "peaks")[fa > 0.5, :3], v1[fa > 0.5]
                )
            )
            < 12
        ), model
