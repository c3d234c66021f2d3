"""Every model by its name: the built-in ones, and those of installed packages."""

import hashlib
import importlib
from collections.abc import Iterator, Mapping
from functools import cached_property
from importlib.metadata import EntryPoint, entry_points
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from hydiprep.errors import UsageError
from hydiprep.models.spec import Model
from hydiprep.settings import BUILT_IN_MODELS, BUILT_IN_STAGES, IGNORABLE_PREPROCESSING

ENTRY_POINTS = "hydiprep.models"
# Models share a namespace with the other steps of a plan, and with the nodes of a workflow.
_OTHER_STEPS = (
    *BUILT_IN_STAGES,
    *IGNORABLE_PREPROCESSING,
    *("gradients", "figures", "inputnode", "outputnode", "results", "start", "finish"),
)


class Plugin(NamedTuple):
    model: Model
    package: str  # its name and version
    digest: str  # of its code


class Registry(Mapping[str, Model]):
    """Other packages are loaded only when needed, as they import this one while they load."""

    def __getitem__(self, name: str) -> Model:
        if name in BUILT_IN_MODELS:
            return importlib.import_module(f"hydiprep.models.{BUILT_IN_MODELS[name]}").MODEL
        return self._found[0][name].model

    def __iter__(self) -> Iterator[str]:
        return iter([*BUILT_IN_MODELS, *self._found[0]])

    def __len__(self) -> int:
        return len(BUILT_IN_MODELS) + len(self._found[0])

    @property
    def failures(self) -> dict[str, str]:
        """Why each entry point that could not be used could not."""
        return self._found[1]

    def plugin(self, name: str) -> Plugin | None:
        return None if name in BUILT_IN_MODELS else self._found[0].get(name)

    def named(self, name: str) -> Model:
        """Return the model that a user asked for, or raise `UsageError`."""
        if name in self:
            return self[name]
        raise UsageError(
            self.failures.get(name) or f"there is no model {name}. Choose from {', '.join(self)}."
        )

    @cached_property
    def _found(self) -> tuple[dict[str, Plugin], dict[str, str]]:
        plugins: dict[str, Plugin] = {}
        failures = {}
        for entry in sorted(entry_points(group=ENTRY_POINTS), key=lambda e: (e.name, e.value)):
            package = f"{entry.dist.name} {entry.dist.version}" if entry.dist else entry.module
            try:
                model = _load(entry, taken=[*BUILT_IN_MODELS, *_OTHER_STEPS, *plugins])
                plugins[model.name] = Plugin(model, package, _digest(entry, package))
            except (Exception, SystemExit) as error:
                cause = " ".join(str(error).split())
                if not isinstance(error, UsageError):
                    cause = f"{type(error).__name__}: {cause}"
                failures[entry.name] = (
                    f"the model {entry.name} of {package} could not be loaded ({cause})."
                    " Mend or uninstall that package."
                )
        return plugins, failures


def _load(entry: EntryPoint, taken: list[str]) -> Model:
    model = entry.load()
    if not isinstance(model, Model):
        raise UsageError(f"{entry.value} is a {type(model).__name__}, not a hydiprep.models.Model")
    if model.name.lower() in map(str.lower, taken):
        raise UsageError(f"the name {model.name} is taken")
    return model


def _digest(entry: EntryPoint, package: str) -> str:
    """Hash the source too: while a model is being written, its version does not change."""
    tops, files = [entry.module.partition(".")[0]], set()
    if entry.dist:  # an editable package lists its modules, and an installed one its files
        tops += (entry.dist.read_text("top_level.txt") or "").split()
        files = {Path(str(own.locate())) for own in entry.dist.files or () if own.suffix == ".py"}
    for spec in filter(None, map(find_spec, tops)):
        folders = spec.submodule_search_locations or ()
        files |= {Path(spec.origin or ""), *(p for own in folders for p in Path(own).rglob("*.py"))}
    digest = hashlib.sha256(package.encode())
    for path in sorted({path.resolve() for path in files}):
        if path.is_file():
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


MODELS = Registry()
