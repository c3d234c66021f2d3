"""Finding an image's sidecars by the BIDS inheritance principle, and reading their fields.

PyBIDS can do this only after indexing the whole dataset. That took 2 s for 300 subjects, against
1 ms here, and every task of a job array would repeat it.
"""

import os
from pathlib import Path
from typing import Any

from hydiprep.bids import names
from hydiprep.errors import InputError
from hydiprep.io.text import read_json
from hydiprep.numerics import chi

SAME_ECHO_TIME = 0.01  # echo times within this share count as one, to allow for rounding


class Inheritance:
    """Finds the sidecars of a dataset's images. The top folder is listed only once."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._listings: dict[Path, list[str]] = {}

    def listing(self, folder: Path) -> list[str]:
        """Return the names in a folder that could be those of images or sidecars."""
        if folder not in self._listings:
            found = os.listdir(folder) if folder.is_dir() else []  # noqa: PTH208, as it is faster
            self._listings[folder] = [name for name in found if name.find(".") > 0]
        return self._listings[folder]

    def applicable(self, image: Path, extension: str) -> list[Path]:
        """Return the files of one extension that apply to an image, the most specific last."""
        entities, suffix = names.entities(image), names.suffix(image)
        found = []
        for relative in reversed(image.relative_to(self._root).parents):
            folder, candidates = self._root / relative, []
            for name in self.listing(folder):
                is_of_its_kind = name.endswith(suffix + extension) and names.suffix(name) == suffix
                if is_of_its_kind and names.entities(name).items() <= entities.items():
                    candidates.append(name)
            candidates.sort(key=lambda name: (len(names.entities(name)), name))
            found += [folder / name for name in candidates]
        return found

    def metadata(self, image: Path) -> dict[str, Any]:
        """Return the fields of all JSON sidecars that apply to an image. The most specific wins."""
        merged: dict[str, Any] = {}
        for sidecar in self.applicable(image, ".json"):
            merged |= read_json(sidecar)
        return merged


def metadata(image: Path, root: Path) -> dict[str, Any]:
    """Return the fields of one image's JSON sidecars."""
    return Inheritance(root).metadata(image)


def gradient_files(image: Path, root: Path) -> tuple[Path, Path]:
    """Return the bval and the bvec file. A ``.b`` table, as QSIPrep writes, serves as both."""
    table = names.beside(image, ".b")
    # A link that was not fetched counts, because the bvec beside it may have another convention.
    if os.path.lexists(table):
        return table, table
    found, inheritance = [], Inheritance(root)
    for extension in (".bval", ".bvec"):
        files = inheritance.applicable(image, extension)
        if not files:
            raise InputError(image, f"has no {extension} file. Add {names.stem(image)}{extension}.")
        found.append(files[-1])
    return found[0], found[1]


def number(fields: dict[str, Any], key: str) -> float | None:
    """Return a field that is a positive number, even one in quotes. Anything else gives None."""
    try:
        value = float(fields[key])
    except (KeyError, TypeError, ValueError):
        return None
    return value if 0 < value < float("inf") else None


def echo_times(fields: dict[str, Any], n_volumes: int, source: Path) -> list[float | None]:
    """Return each volume's ``EchoTime``. Those within 1% of each other get one value."""
    stated = fields.get("EchoTime")
    values = stated if isinstance(stated, list) else [stated]
    times = [number({"EchoTime": value}, "EchoTime") for value in values]
    is_garbled = any(isinstance(value, list) or len(str(value).split()) > 1 for value in values)
    if len(set(times)) <= 1 and not is_garbled:
        common = times[0] if times else None
        return [common] * n_volumes
    if len(times) != n_volumes or None in times:
        problem = f"its EchoTime must be one number or a list of {n_volumes}. Mend the sidecar."
        raise InputError(source, problem)
    known = [time for time in times if time]
    merged: list[float | None] = []
    for time in known:
        merged.append(next(first for first in known if abs(first / time - 1) <= SAME_ECHO_TIME))
    return merged


def strings(fields: dict[str, Any], key: str) -> list[str]:
    """Return a field that may be one string or a list of them."""
    value = fields.get(key) or []
    items = value if isinstance(value, list) else [value]
    return [str(item).strip() for item in items]


def stated_channels(metadata: dict[str, Any], source: Path) -> float | None:
    """Return the sidecar's ``NoiseChannels``, if it has them."""
    if metadata.get("NoiseChannels") in (None, "", "n/a"):
        return None
    if metadata["NoiseChannels"] in (0, "0"):
        return chi.GAUSSIAN
    channels = number(metadata, "NoiseChannels")
    if channels is None or not chi.FEWEST_CHANNELS <= channels <= chi.MOST_CHANNELS:
        raise InputError(
            source,
            f"has the NoiseChannels {metadata['NoiseChannels']!r}. Give a number from"
            f" {chi.FEWEST_CHANNELS:g} to {chi.MOST_CHANNELS:g}, or 0 for Gaussian noise.",
        )
    return channels
