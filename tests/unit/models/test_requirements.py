"""What a model requires of a protocol."""

import numpy as np
import pytest

from hydiprep.errors import UsageError
from hydiprep.models import fit_dki, fit_noddi
from hydiprep.simulate.schemes import shelled
from hydiprep.simulate.tissues import WM


@pytest.mark.parametrize(
    ("fit", "gradients", "reason"),
    [
        (fit_noddi, shelled([2000], [60]), "2 shells"),
        (fit_noddi, shelled([300, 1000], [30, 30]), "a b of 1400"),
        (fit_dki, shelled([500, 1000], [30, 30]), "a b of 1400"),
        (fit_dki, shelled([1000, 2000], [3, 30]), "do not determine it"),
        (fit_dki, shelled([1000, 5000], [30, 30]), "2 shells up to b = 3450"),
    ],
)
def test_a_protocol_that_cannot_determine_a_model_is_told_why(fit, gradients, reason):
    with pytest.raises(UsageError, match=reason):
        fit(WM.signal(gradients, np.eye(3)), gradients)
