"""Locks."""

import errno
import fcntl

import pytest

from hydiprep.io.locks import Lock


@pytest.mark.parametrize(
    ("code", "held"), [(524, False), (errno.ENOLCK, False), (errno.EAGAIN, True)]
)
def test_only_a_held_lock_means_another_process(tmp_path, monkeypatch, code, held):
    def fail(*_):
        raise OSError(code, "flock")

    monkeypatch.setattr(fcntl, "flock", fail)
    assert bool(Lock(tmp_path / ".lock").acquire()) == held
