"""The error rate of regional tests, on null cohorts."""

import numpy as np
import pytest

from tests.cases.regional import frame_test, null_values, results, scans
from tests.figures import figure


@pytest.mark.parametrize("name", ["group", "session", "group:session"])
def test_null_cohorts(rng, name):
    p = []
    while len(p) < 1000:  # cohorts, of two regions each
        frame = scans(rng, rng.integers(15, 40), 2)
        values = null_values(rng, frame, 2, between=rng.choice([0, 0.5, 1, 3]))
        if not frame_test(frame, name)[1].refusal and "p" in (rows := results(frame, values, name)):
            p.append(rows.p)
    assert 0.035 < figure("share under 0.05", np.mean(np.array(p) < 0.05)) < 0.065
