"""One call of the command, or of `run`: where, on which scans, and with what resources."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from difflib import get_close_matches
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydiprep.bids.dataset import Dataset
from hydiprep.bids.folders import absolute, check_folders
from hydiprep.errors import UsageError
from hydiprep.settings import Settings
from hydiprep.stages.options import all_options

if TYPE_CHECKING:
    from hydiprep.decisions import Decisions

_PATHS = (
    "bids_dir",
    "out_dir",
    "work_dir",
    "bids_filter_file",
    "bids_database_dir",
    "use_plugin",
    "harmonisation",
    "decisions",
)
LEAST_MEGABYTES = 512


@dataclass(frozen=True, kw_only=True)
class Request:
    """Each field but ``settings`` is the command-line option of the same name."""

    bids_dir: Path
    out_dir: Path
    work_dir: Path
    analysis_level: str = "participant"
    settings: Settings = field(default_factory=Settings)
    participant_label: tuple[str, ...] = ()
    session_label: tuple[str, ...] = ()
    bids_filter_file: Path | None = None
    bids_database_dir: Path | None = None
    skip_bids_validation: bool = False
    site_column: str | None = None
    covariates: tuple[str, ...] = ()
    test: tuple[str, ...] = ()
    voxelwise: tuple[str, ...] = ()
    permutations: int = 5000
    skeleton_threshold: float = 0.2
    reference: tuple[str, ...] = ()
    harmonisation: Path | None = None
    include_failed: bool = False
    decisions: Path | None = None
    regions: tuple[str, ...] = ()
    measures: tuple[str, ...] = ()
    nprocs: int | None = None
    omp_nthreads: int | None = None
    mem: int | None = None  # MB
    clean_workdir: bool = False
    use_plugin: Path | None = None
    stop_on_first_crash: bool = False
    write_graph: bool = False
    dry_run: bool = False
    reports_only: bool = False
    notrack: bool = False
    verbose: int = 0

    def __post_init__(self) -> None:
        if self.analysis_level not in ("participant", "group"):
            raise UsageError(f"the level is participant or group, not {self.analysis_level!r}.")
        if not (isinstance(self.skeleton_threshold, Real) and 0 < self.skeleton_threshold < 1):
            raise UsageError(
                f"skeleton_threshold is an FA between 0 and 1, not {self.skeleton_threshold!r}."
            )
        counts = {"nprocs": 1, "omp_nthreads": 1, "mem": LEAST_MEGABYTES, "permutations": 1}
        for name, least in counts.items():
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int) and value >= least):
                raise UsageError(f"{name} must be a whole number from {least} up, not {value!r}.")

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> "Request":
        """Sort options into the settings and the rest. One that is None keeps its default."""
        defaults = {name: option.default for name, option in all_options().items()}
        defaults |= {item.name: item.default for item in (*fields(cls), *fields(Settings))}
        defaults["model_option"] = ()
        for name in options.keys() - defaults.keys():
            like = "".join(f" Is it {close}?" for close in get_close_matches(name, defaults, 1))
            raise UsageError(f"there is no option {name}.{like}")
        given = {
            name: _normalised(name, value, defaults[name])
            for name, value in options.items()
            if value is not None
        }
        given["settings"] = _take_settings(given)
        given.setdefault("work_dir", given["out_dir"] / ".work")
        return cls(**given)

    @property
    def decisions_file(self) -> Path | None:
        """The file that was named, or else that in the output folder, if there is one."""
        default = self.out_dir / "decisions.tsv"
        return self.decisions or (default if os.path.lexists(default) else None)

    def read_decisions(self) -> "Decisions":
        """Return the decisions, once it is sure that each of them is about some scan."""
        from hydiprep.decisions import Decisions

        return Decisions.read(self.decisions_file, self.bids_dir, self.out_dir)

    def open_dataset(self) -> Dataset:
        """Open the input, once it is sure that nothing will be written where it should not be."""
        written = ("out_dir", "work_dir", "bids_database_dir")
        check_folders(self.bids_dir, {what: getattr(self, what) for what in written}, self.settings)
        database_dir = self.bids_database_dir
        if self.dry_run and database_dir and not any(database_dir.glob("*")):
            database_dir = None  # A dry run reads an index that exists, but does not make one.
        return Dataset(
            self.bids_dir,
            validate=not self.skip_bids_validation,
            sessions=self.session_label,
            filter_file=self.bids_filter_file,
            database_dir=database_dir,
        )


def _take_settings(given: dict[str, Any]) -> Settings:
    """Remove from ``given`` all that belongs in the settings, and return those."""
    own = {item.name: given.pop(item.name) for item in fields(Settings) if item.name in given}
    settings = replace(given.get("settings", Settings()), **own)
    options = dict(settings.options)
    for name in all_options().keys() & given.keys():
        options[name] = given.pop(name)
    for text in given.pop("model_option", ()):
        parts = re.fullmatch(r"(\w+\.[\w-]+)=(.+)", str(text))
        if not parts:
            raise UsageError(f"--model-option takes MODEL.NAME=VALUE, and not {text!r}.")
        options[parts[1].replace("-", "_")] = parts[2]
    return replace(settings, options=dict(sorted(options.items())))


def _normalised(name: str, value: Any, default: Any) -> Any:
    """Return a value as the command would have parsed it, so that either can resume the other."""
    option = all_options().get(name)
    if isinstance(default, tuple):
        several = [value] if isinstance(value, str | os.PathLike | int | float) else value
        return tuple(_normalised(name, item, None) for item in several)
    if isinstance(default, bool) and value not in (True, False):
        raise UsageError(f"{name} must be True or False, not {value!r}.")
    if name in _PATHS or (option and option.kind == "path"):
        return absolute(value)
    if name.endswith("_label") and not isinstance(value, str):
        raise UsageError(f'{name} must be text, such as "01", not {value!r}.')
    if option and option.is_real and isinstance(value, int):
        return float(value)
    return value
