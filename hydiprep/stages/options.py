"""Every option that ends up in `Settings`, and the check of their values."""

from functools import cache

from hydiprep.errors import UsageError
from hydiprep.options import Option
from hydiprep.settings import IGNORABLE_PREPROCESSING, Settings
from hydiprep.stages import all_stages

DATA_OPTIONS = (
    Option("separate_all_dwis", "switch", "analyse each run alone"),
    Option(
        "derivatives",
        "path",
        "brain masks, noise maps and label images made elsewhere",
        metavar="DIR",
        nargs="+",
    ),
)
DESCRIPTION_OPTIONS = (
    Option("small_delta", "positive", "duration of the gradient pulses", metavar="SECONDS"),
    Option("big_delta", "positive", "separation of the gradient pulses", metavar="SECONDS"),
    Option(
        "b0_threshold",
        "non-negative",
        f"highest b of a b0 (default {Settings.b0_threshold:g})",
        metavar="B",
    ),
    Option(
        "shell_tolerance",
        "positive",
        "how far b may lie from its shell's centre (default: found from the table)",
        metavar="B",
    ),
    Option("shells", "non-negative", "use only these shells, and b0", metavar="B", nargs="+"),
    Option("species", "text", "default: the species column of participants.tsv, or human"),
)
RANDOM_SEED = Option(
    "random_seed", "whole", "of tractography and permutations (default 0)", metavar="N"
)


def ignore_option() -> Option:
    stages = [stage.name for stage in all_stages() if stage.ignorable]
    choices = (*IGNORABLE_PREPROCESSING, *stages)
    return Option("ignore", "text", "steps to leave out", choices=choices, nargs="+")


@cache
def all_options() -> dict[str, Option]:
    of_stages = [option for stage in all_stages() for option in stage.options]
    options = (*DATA_OPTIONS, *DESCRIPTION_OPTIONS, ignore_option(), *of_stages, RANDOM_SEED)
    return {option.name: option for option in options}


def check_values(settings: Settings) -> None:
    """Refuse a value that the command would not have taken. This reads no file."""
    for name in settings.options:
        if name in Settings.__dataclass_fields__:
            raise UsageError(f"{name} is a field of Settings, so it does not belong in options.")
        is_of_a_plugin = "." in name
        if name not in all_options() and not is_of_a_plugin:
            raise UsageError(f"there is no option {name}.")
    for option in all_options().values():
        option.check(settings.value(option))
    if settings.small_delta and settings.big_delta:
        times = settings.small_delta, settings.big_delta
        small, big = (value / 1000 if value >= 1 else value for value in times)  # ms to seconds
        if small > big:
            raise UsageError("--small-delta exceeds --big-delta. Are the two swapped?")
