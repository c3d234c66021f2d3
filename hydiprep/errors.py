"""Errors that a user can mend. Each message names the file, the cause and the cure."""

import errno
from pathlib import Path

__all__ = ["InputError", "StepError", "UsageError"]


DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class UsageError(ValueError):
    """The request cannot be met: wrong options, an unusable dataset, an unsupported model."""


class InputError(ValueError):
    """One file is at fault.

    Parameters
    ----------
    path : path
    problem : str
        The cause and the cure, as they follow the file's name.

    Examples
    --------
    >>> print(InputError("dwi.bval", "is empty. Convert the run again."))
    dwi.bval: is empty. Convert the run again.
    """

    def __init__(self, path: Path | str, problem: str) -> None:
        super().__init__(path, problem)
        self.path, self.problem = path, problem

    def __str__(self) -> str:
        return f"{self.path}: {self.problem}"


class StepError(RuntimeError):
    """A step of a workflow failed. The message is `explain`'s, and survives Nipype's wrapping."""


def explain(error: BaseException) -> str:
    """Return one sentence about any error, for people who should not see a traceback."""
    if isinstance(error, InputError | UsageError | StepError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory. Give the job more memory, or run fewer scans at once."
    if isinstance(error, OSError) and error.strerror:
        where = f"{error.filename}: " if error.filename else ""
        if error.errno in DISK_FULL:
            return f"{where}the disk is full ({error.strerror}). Free some space and run again."
        return f"{where}{error.strerror}. Check the path and its permissions."
    return f"unexpected {type(error).__name__}: {error}"
