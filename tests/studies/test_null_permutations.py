"""The family-wise error of permutation tests, on null cohorts."""

import numpy as np
import pytest

from hydiprep.numerics.blocks import use_resources
from tests.cases.permutations import null_values, outcome
from tests.cases.regional import scans
from tests.figures import figure


@pytest.mark.parametrize(
    ("name", "most_sessions"),
    [("group", 1), ("group", 3), ("session", 2), ("group:session", 2), ("group:session", 3)],
)
def test_null_cohorts(rng, name, most_sessions):
    hits = []
    while len(hits) < 400:
        frame = scans(rng, rng.integers(20, 50), most_sessions)
        values = null_values(rng, frame)
        if name == "session":  # or age would be a true change over time
            values = null_values(rng, frame := frame.assign(age=frame.age - frame.visit.map(int)))
        with use_resources(1):
            found = outcome(frame, values, name, n=101, seed=len(hits))[1]
        hits += [found.p.min() < 0.05] if found else []
    assert 0.02 < figure("family-wise error", np.mean(hits)) < 0.09
