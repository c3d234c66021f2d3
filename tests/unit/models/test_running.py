"""A fit must return what its model declares."""

import numpy as np
import pytest

from hydiprep.errors import UsageError
from hydiprep.models import Model, Output
from hydiprep.models.running import run_model
from tests.support import slab


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (lambda signal, _: {"b": signal[:, 0]}, "returned no a"),
        (lambda signal, _: {"a": signal[0]}, "has the shape"),
        (lambda signal, _: {"a": signal[:, :3]}, "has the shape"),
        (lambda signal, _: {"a": signal[:, 0] * 1j}, "is complex"),
        (lambda signal, _: signal[:, 0], "in a dict"),
        (lambda signal, _: 1 / 0, "mine's fit raised ZeroDivisionError"),
    ],
)
def test_a_fit_that_breaks_its_word_is_named(fit, message):
    model = Model("mine", "Mine", fit, (Output("a", "1", "A"),))
    with pytest.raises(UsageError, match=message):
        run_model(model, np.ones((5, len(slab()[1]))), slab()[1], {})
