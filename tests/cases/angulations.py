"""The sessions of the real head at three angulations."""

import pytest

SESSIONS = [f"sub-01_ses-{name}" for name in ("oblique", "ortho", "pitch")]
every_session = pytest.mark.parametrize("prefix", SESSIONS)
