"""What each release left.

Each release adds its files to ``tests/released``, as that release itself wrote them.
None may change.
"""

from tests.support import ROOT

RELEASED = ROOT / "tests/released"
