"""The statistics of a region."""

import numpy as np
import pytest

from hydiprep.anatomy import Label
from hydiprep.anatomy.labels.statistics import ScalarMap, region_statistics


def test_statistics_pool_the_sides_and_pass_over_unfitted_voxels():
    labels = [Label(1, "A_L", "A", "L"), Label(2, "A_R", "A", "R"), Label(3, "B", "B")]
    values = ScalarMap("m", "p", None, "1", np.array([1.0, 3, 0, 8, 50]), np.arange(5) != 2)
    left, right, both, empty = region_statistics(np.array([1, 1, 1, 2, 0]), labels, [values])
    assert [left[key] for key in ("n_voxels", "mean", "sd", "cv")] == pytest.approx(
        [2, 2, 2**0.5, 0.5**0.5]
    )
    assert (right["n_voxels"], both["hemisphere"], both["mean"], both["median"]) == (
        1,
        "both",
        4,
        3,
    )
    assert empty["n_voxels"] == 0 and "mean" not in empty
