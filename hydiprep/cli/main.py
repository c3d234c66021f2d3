"""The ``hydiprep`` command."""

import atexit
import gc
from collections.abc import Sequence

from hydiprep.cli.arguments import run_command
from hydiprep.cli.parser import build_parser, options_of
from hydiprep.execution import environment, run

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command.

    Parameters
    ----------
    argv : sequence of str, optional
        Its arguments; by default those of this process.

    Returns
    -------
    int
        The exit status.
    """
    args = build_parser().parse_args(argv)
    environment.limit_libraries()
    atexit.register(gc.freeze)  # or Python would search all of the libraries' objects as it ends
    return run_command("hydiprep", lambda: run(**options_of(args)), debug=args.verbose > 1)
