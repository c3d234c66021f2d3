"""Many scans as one table."""

from hydiprep.cohort.harmonisation.combat import combat

__all__ = ["combat"]
