"""How a stage or a model declares an option."""

import math
import os
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal, get_args

from hydiprep.errors import UsageError

Kind = Literal["positive", "non-negative", "whole", "switch", "text", "path"]
_NUMBERS = ("positive", "non-negative", "whole")
_SWITCH_WORDS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


@dataclass(frozen=True)
class Option:
    """A choice that the user can make. Its flag, its check and its record follow from this.

    Parameters
    ----------
    name : str
        With underscores, as in Python.
    kind : {"positive", "non-negative", "whole", "switch", "text", "path"}
        The first two are real numbers, and a whole number may be zero.
    description : str
        For ``--help`` and the manual.
    default : optional
        Its value if the user gives none. A field of `Settings` has its default there instead.
    choices : tuple of str, optional
        The only texts that are allowed.
    metavar : str, optional
        What stands for the value in ``--help``.
    nargs : {"+", "*"}, optional
        It takes several values, as in `argparse`.
    aliases : tuple of str, optional
        Other flags for it.
    parameter : str, optional
        The parameter of a model's fit that receives it, if that has another name. Only the
        built-in models can have this, and only stages can have ``nargs``.

    Examples
    --------
    >>> Option("bmax", "positive", "the highest b to use").parse("3000")
    3000.0
    """

    name: str
    kind: Kind
    description: str
    default: Any = None
    choices: tuple[str, ...] = ()
    metavar: str | None = None
    nargs: Literal["+", "*"] | None = None
    aliases: tuple[str, ...] = ()
    parameter: str | None = None

    def __post_init__(self) -> None:
        if not self.name.isidentifier():
            raise UsageError(f"an option's name must be a Python name, and not {self.name!r}")
        if self.kind not in get_args(Kind):
            raise UsageError(f"{self.name}'s kind must be one of {', '.join(get_args(Kind))}")

    @property
    def flag(self) -> str:
        """Its spelling on the command line."""
        return "--" + self.name.replace("_", "-")

    @property
    def is_real(self) -> bool:
        """Whether its values are floats."""
        return self.kind in ("positive", "non-negative")

    def parse(self, value: Any) -> Any:
        """Return one value, which may have been typed as text, as this kind of option holds it."""
        if isinstance(value, str) and self.kind == "switch":
            value = _SWITCH_WORDS.get(value.lower(), value)
        elif isinstance(value, str) and self.kind in _NUMBERS:
            value = _as_number(value)
        self.check(value)
        if self.kind == "path":
            if not Path(value).is_file():
                raise UsageError(f"{self.name} must be a file, and {value} is none.")
            return str(Path(value).absolute())  # a step runs in another folder
        return float(value) if self.is_real else value

    def check(self, value: Any) -> None:
        """Raise `UsageError` unless the value, or each of several, is of this kind."""
        if value is None:
            return
        if isinstance(value, tuple | list):
            for item in value:
                self.check(item)
        elif self.choices and value not in self.choices:
            raise UsageError(f"{self.name} must be among {', '.join(self.choices)}, not {value!r}.")
        elif self.kind in _NUMBERS:
            self._check_number(value)
        elif self.kind == "switch" and value not in (True, False):
            raise UsageError(f"{self.name} must be True or False, not {value!r}.")
        elif self.kind in ("text", "path") and not isinstance(value, str | os.PathLike):
            raise UsageError(f"{self.name} must be text, not {value!r}.")

    def _check_number(self, value: Any) -> None:
        expected, noun = (Real, "number") if self.is_real else (Integral, "whole number")
        if not isinstance(value, expected) or not 0 <= float(value) < math.inf:
            raise UsageError(f"{self.name} must be a {noun}, and not negative: {value!r}.")
        if self.kind == "positive" and not value:
            raise UsageError(f"{self.name} must be more than zero.")


def _as_number(text: str) -> int | float | str:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text
