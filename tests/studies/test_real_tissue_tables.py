"""The tissue tables of real scans."""

import pytest

from tests.commands import participant
from tests.figures import figure
from tests.support import dice, load, statistic


@pytest.mark.parametrize("name", ["cord", "multishell"])
def test_the_default_command_gives_sound_tissue_tables(real_data, tmp_path, name):
    participant(real_data / name, tmp_path)
    fa, md = (statistic(tmp_path, "sub-01", "tissue", "tensor", p, "inner") for p in ("fa", "md"))
    count = statistic(tmp_path, "sub-01", "tissue", "qspace", "po", column="n_voxels")
    assert figure("FA", fa[["GM", "WM"]].values)[1] > fa["GM"] + 0.1
    assert md["CSF"] > 1.5 * max(md["GM"], md["WM"])
    assert figure("shares of GM, WM and CSF", count.values / count.sum()).min() > 0.05


def test_the_low_shells_of_a_real_brain_give_the_tissues_of_all(real_data, tmp_path):
    options = ("--models", "qspace", "--streamlines", 0)
    participant(real_data / "multishell", tmp_path / "all", *options)
    participant(real_data / "multishell", tmp_path / "low", *options, "--shells", 750, 1500, 2250)
    every, low = (load(tmp_path / name, "sub-01", "seg-tissue_dseg") for name in ("all", "low"))
    white, grey = figure("WM and GM Dice", [dice(every == k, low == k) for k in (2, 1)])
    assert white >= 0.87 and grey >= 0.82
