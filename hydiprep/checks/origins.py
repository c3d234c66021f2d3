"""Where in the input each volume of a merged series came from, and how messages name it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

_MOST_LISTED = 12  # numbers in one message; the rest are only counted, so that it stays readable


@dataclass(frozen=True, eq=False)
class Origins:
    """For each volume of a series, its run and its index in that run's image.

    Attributes
    ----------
    images, bval_files, bvec_files : sequence of Path
        The files of each run.
    runs, volumes : (volumes,) arrays of int
        The run of each volume, and its index there.
    """

    images: Sequence[Path]
    bval_files: Sequence[Path]
    bvec_files: Sequence[Path]
    runs: np.ndarray
    volumes: np.ndarray

    def select(self, chosen: np.ndarray) -> "Origins":
        """Return the origins of some of the volumes."""
        files = self.images, self.bval_files, self.bvec_files
        return Origins(*files, self.runs[chosen], self.volumes[chosen])

    def name(self, indices: Iterable[int]) -> str:
        """Return a phrase such as ``volumes 3, 7 (counting from 0) of sub-01_dwi.nii``."""
        chosen = np.array(sorted(indices), int)
        phrases = []
        for run in np.unique(self.runs[chosen]):
            in_run = chosen[self.runs[chosen] == run]
            volumes = numbered("volume", self.volumes[in_run])
            phrases.append(f"{volumes} (counting from 0) of {self.images[run].name}")
        return " and ".join(phrases)

    def describe(self) -> dict[str, Any]:
        """Return the quality file's ``Runs``: the names of each run's files, and what was kept."""
        files = zip(self.images, self.bval_files, self.bvec_files, strict=True)
        runs = []
        for run, (image, bval, bvec) in enumerate(files):
            kept = self.volumes[self.runs == run].tolist()
            runs.append(
                {"Image": image.name, "Bval": bval.name, "Bvec": bvec.name, "Volumes": kept}
            )
        return {"Runs": runs}

    @classmethod
    def from_quality(cls, quality: dict[str, Any], image: Path, n_volumes: int) -> "Origins":
        """Read what `describe` wrote. If that is absent, take the series as a single run."""
        runs = quality.get("Runs")
        if not runs:
            name = image.name
            runs = [{"Image": name, "Bval": name, "Bvec": name, "Volumes": range(n_volumes)}]
        lengths = [len(run["Volumes"]) for run in runs]
        volumes: list[int] = []
        for run in runs:
            volumes.extend(run["Volumes"])
        return cls(
            images=[Path(run["Image"]) for run in runs],
            bval_files=[Path(run["Bval"]) for run in runs],
            bvec_files=[Path(run["Bvec"]) for run in runs],
            runs=np.repeat(np.arange(len(runs)), lengths),
            volumes=np.array(volumes, int),
        )


def numbered(noun: str, numbers: Iterable[int]) -> str:
    """Return a phrase such as ``slice 4`` or ``slices 4, 9``."""
    words = [str(number) for number in numbers]
    if len(words) > 1:
        noun += "s"
    phrase = f"{noun} {', '.join(words[:_MOST_LISTED])}"
    if len(words) > _MOST_LISTED:
        phrase += f" and {len(words) - _MOST_LISTED} more"
    return phrase


def darker_or_brighter(size: float) -> str:
    """Put a change of log signal into words, such as ``13% darker``."""
    direction = "darker" if size < 0 else "brighter"
    return f"{abs(np.expm1(size)):.0%} {direction}"
