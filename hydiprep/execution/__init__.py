"""Running a dataset: workers, supervision, resuming and job arrays."""

from hydiprep.execution.entry import run

__all__ = ["run"]
