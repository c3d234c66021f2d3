"""How a result is compared with a paper's."""

import pytest

from hydiprep.validation.scoring import Finding


@pytest.mark.parametrize(
    ("published", "verdict"),
    [(4.0, "50.0% above the paper"), ("< 5", "differs, by 1"), ("> 5", "agrees")],
)
def test_differences_are_stated(published, verdict):
    assert Finding("", "", 6.0, published).row()["difference"] == verdict
