"""Traits for files. A result's trait holds the end of its BIDS name, which stands nowhere else."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, Undefined, traits

from hydiprep.bids import names
from hydiprep.errors import UsageError


def needed(description: str) -> Any:
    return File(exists=True, mandatory=True, desc=description)


def optional(description: str) -> Any:
    return File(exists=True, desc=description)


def files(description: str, **metadata: Any) -> Any:
    return traits.List(File(exists=True), desc=description, **metadata)


def one_or_more(description: str, **metadata: Any) -> Any:
    # Nipype's InputMultiObject would not tell an empty list from an input that was forgotten.
    return traits.Either(
        File(exists=True), traits.List(File(exists=True)), desc=description, **metadata
    )


def as_paths(value: str | list[str]) -> list[Path]:
    return [Path(value)] if isinstance(value, str) else list(map(Path, value))


def result(name: str, description: str, *, always: bool = True) -> Any:
    """Declare a derivative. ``name`` may have ``{fields}``. Unless ``always``, it may be absent."""
    return File(desc=description, bids_name=name, always=always)


def results(name: str, description: str) -> Any:
    """Declare any number of derivatives, whose names differ in their ``{fields}``."""
    return traits.List(File(), desc=description, bids_name=name, several=True)


def result_traits(output_spec: type) -> dict[str, Any]:
    """Return those outputs of an interface that are derivatives, by name."""
    return output_spec().traits(bids_name=lambda name: name is not None)


def find_result(trait: Any, paths: Iterable[str]) -> Any:
    """Return the value of an output, from among files that a step wrote earlier."""
    found = [path for path in paths if names.ends_as(path, trait.bids_name)]
    if trait.several:
        return found
    if not found and trait.always:
        raise UsageError(f"the files to reuse lack {trait.bids_name}, which is {trait.desc}.")
    return found[0] if found else Undefined


def maps_trait() -> Any:
    return one_or_more(
        "models' maps, or their derivatives; the scalar ones are used", mandatory=True
    )
