"""The moments of the non-central chi distribution."""

import numpy as np
import pytest
from scipy import stats

from hydiprep.numerics import chi


@pytest.mark.parametrize("channels", [0.5, 1, 2.7, 16, 64])
def test_the_moments_are_those_of_scipys_noncentral_chi_square(channels):
    for amplitude in (0.3, 1.5, 4, 20):
        law = stats.ncx2(2 * channels, amplitude**2)
        ends = {"lb": law.ppf(1e-12), "ub": law.isf(1e-12)}
        mean = np.array([law.expect(np.sqrt, **ends)])
        assert mean - chi.bias_at(mean, channels) == pytest.approx(amplitude, abs=0.02)
        assert chi.variance_at(mean, channels) == pytest.approx(law.mean() - mean**2, rel=0.01)
    assert chi.floor(channels) == pytest.approx(stats.chi(2 * channels).mean())
