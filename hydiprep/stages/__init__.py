"""The stages of a scan's analysis. Each module declares one as ``STAGE``.

The command's options, the plan, the workflow and its fingerprints, the methods text, the report,
the cohort's audit and tables, and the manual's list of stages all follow from these declarations.

``--help`` reads them too, and must not wait for NumPy. So a stage names its interface and its
figures as text, and imports anything that computes inside the function that uses it.
"""

from functools import cache
from importlib import import_module

from hydiprep import settings
from hydiprep.stages.spec import Stage


@cache
def all_stages() -> tuple[Stage, ...]:
    """Return the stages, each after those that it needs."""
    return tuple(import_module(f"{__name__}.{name}").STAGE for name in settings.BUILT_IN_STAGES)


def table_suffixes() -> list[str]:
    return [table.suffix for stage in all_stages() for table in stage.tables]
