"""What a reviewer has decided about scans: the file, and what follows from it for each scan."""

from hydiprep.decisions.file import COLUMNS, Decision, read_decisions
from hydiprep.decisions.rulings import Decisions, Ruling

__all__ = ["COLUMNS", "Decision", "Decisions", "Ruling", "read_decisions"]
