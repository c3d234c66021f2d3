"""Awkward shapes of volumes."""

import pytest

every_shape = pytest.mark.parametrize("shape", [(13, 9, 21), (40, 3, 2), (1, 17, 5), (2100, 2, 1)])
