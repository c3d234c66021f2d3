"""The neighbouring-volume correlation, and the volume that fits worst."""

import numpy as np
import pytest
from dipy.stats.qc import neighboring_dwi_correlation

from hydiprep.checks.residuals import residuals_of_brain, worst_volume
from hydiprep.preproc.neighbours import neighbour_correlation
from tests.support import dipy_table, slab


def test_the_correlation_is_dipys():
    series, gradients, _ = slab()
    mask = series[..., 0] > 300
    expected = neighboring_dwi_correlation(series, dipy_table(gradients), mask)
    assert neighbour_correlation(series[mask], gradients) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("volume", [7, 25, 40])
def test_the_worst_volume_is_the_one_that_was_spoiled(volume):
    series, gradients, _ = slab()
    mask, spoiled = series[..., 0] > 300, series.astype(np.float32)
    spoiled[..., 2, volume] *= 0.4
    assert worst_volume(residuals_of_brain(spoiled[mask], gradients, mask, 2), gradients) == volume
