"""hydiprep-validate."""

import numpy as np
import pytest

from hydiprep.simulate.schemes import shelled
from tests.browser import opened
from tests.commands import command
from tests.support import table


def test_the_papers_are_reproduced(tmp_path):
    command("hydiprep-validate", tmp_path, "--trials", 300)
    rows = table(tmp_path / "validation.tsv")
    assert rows.experiment.nunique() == 9

    def ours(condition, measure):
        return float(
            rows.ours[(rows.condition == condition) & rows.measure.str.startswith(measure)].iloc[0]
        )

    assert (rows[rows.published == "< 5"].difference == "agrees").all()
    assert ours("45°", "q-ball") == pytest.approx(1, abs=0.1) and ours(
        "90°", "q-ball"
    ) == pytest.approx(2, abs=0.1)
    assert ours("WM", "Po") == pytest.approx(0.113, abs=0.013)
    assert ours("one fibre, QUAQ", "D⊥") == pytest.approx(2, rel=0.05) and ours(
        "one fibre, MDTI", "D⊥"
    ) == pytest.approx(1.213, rel=0.05)
    with opened(tmp_path / "validation.html") as page:
        assert "below the paper" in page.find_element("tag name", "body").text


def test_a_richer_protocol_is_rated_better(tmp_path):
    resolved = []
    for name, gradients in (
        ("poor", shelled([700], [20])),
        ("rich", shelled([1000, 3000, 8000], [20, 40, 60])),
    ):
        (
            np.savetxt(tmp_path / "bval", gradients.bvals[None]),
            np.savetxt(tmp_path / "bvec", gradients.bvecs.T),
        )
        command(
            "hydiprep-validate",
            tmp_path / name,
            "--bval",
            tmp_path / "bval",
            "--bvec",
            tmp_path / "bvec",
            "--trials",
            200,
        )
        rows = table(tmp_path / name / "validation.tsv").set_index(["condition", "measure"]).ours
        assert (rows["biexp", "runs"] == "yes") == (name == "rich")
        resolved.append(float(rows["csd", "crossings at 60° resolved, %"]))
    assert resolved[0] < 40 < 80 < resolved[1]
