"""What the commands share: types of arguments, and errors as sentences."""

import argparse
import os
import re
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from hydiprep import __version__
from hydiprep.bids.folders import absolute
from hydiprep.errors import InputError, UsageError, explain
from hydiprep.execution.request import LEAST_MEGABYTES


class Parser(argparse.ArgumentParser):
    """Takes ``--two_words`` for ``--two-words``, and reports errors without the long usage."""

    def __init__(self, prog: str, description: str | None, **options: Any) -> None:
        super().__init__(prog, description=description, allow_abbrev=False, **options)
        self.add_argument("--version", action="version", version=f"hydiprep {__version__}")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        words = map(str, sys.argv[1:] if args is None else args)
        dashed = [
            re.sub(r"^--[\w-]+", lambda flag: flag[0].replace("_", "-"), word) for word in words
        ]
        return super().parse_known_args(dashed, namespace)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See {self.prog} --help.\n")


def path(text: str) -> Path:
    return absolute(text)


def _bounded(kind: type, zero: bool) -> Callable[[str], Any]:
    wanted = "zero or positive" if zero else "positive"

    def parse(text: str) -> Any:
        value = kind(text)
        if not (0 <= value < float("inf") and (zero or value)):
            raise argparse.ArgumentTypeError(f"{text} is not {wanted}")
        return value

    parse.__name__ = kind.__name__
    return parse


count, whole = _bounded(int, zero=False), _bounded(int, zero=True)
positive, non_negative = _bounded(float, zero=False), _bounded(float, zero=True)


def megabytes(text: str) -> int:
    """A size such as 12G or 800MB. A bare number is in megabytes."""
    match = re.fullmatch(r"(\d+\.?\d*)\s*([MGT]?)(?:I?B)?", text.upper())
    if not match:
        raise argparse.ArgumentTypeError(f"{text} is not a size such as 8000M or 12G")
    size = round(float(match[1]) * 1024 ** "MGT".index(match[2] or "M"))
    if size < LEAST_MEGABYTES:
        raise argparse.ArgumentTypeError(f"{size} MB is too little to run in; for gigabytes add G")
    return size


class Terminated(KeyboardInterrupt):
    """SIGTERM, which a scheduler sends at the time limit."""


def _terminate(*_: Any) -> NoReturn:
    raise Terminated


def run_command(prog: str, command: Callable[[], int], debug: bool = False) -> int:
    """Return the exit status of a command: 2 for a user's mistake, 1 for another failure."""
    previous = signal.signal(signal.SIGTERM, _terminate)
    try:
        status = command()
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        # The reader, such as head, has seen enough. Python would complain again as it exits.
        for stream in (sys.stdout, sys.stderr):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        return 128 + signal.SIGPIPE
    except KeyboardInterrupt as stop:
        print(f"{prog}: stopped. Run the same command again to resume.", file=sys.stderr)
        return 128 + (signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT)
    except Exception as error:
        if debug:
            raise
        print(f"{prog}: error: {explain(error)}", file=sys.stderr)
        return 2 if isinstance(error, UsageError | InputError) else 1
    finally:
        signal.signal(signal.SIGTERM, previous)
