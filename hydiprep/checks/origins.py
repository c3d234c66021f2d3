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
        Of each run.
    runs, volumes : (volumes,) arrays of int
    """

    images: Sequence[Path]
    bval_files: Sequence[Path]
    bvec_files: Sequence[Path]
    runs: np.ndarray
    volumes: np.ndarray

    def select(self, chosen: np.ndarray) -> "Origins":
        files = self.images, self.bval_files, self.bvec_files
        return Origins(*files, self.runs[chosen], self.volumes[chosen])

    def name(self, indices: Iterable[int]) -> str:
        """Return such as ``volumes 3, 7 (counting from 0) of sub-01_dwi.nii.gz``."""
        chosen = np.array(sorted(indices), int)
        return " and ".join(
            f"{numbered('volume', self.volumes[chosen[self.runs[chosen] == run]])} (counting from"
            f" 0) of {self.images[run].name}"
            for run in np.unique(self.runs[chosen])
        )

    def describe(self) -> dict[str, Any]:
        """Return the quality file's ``Runs``: the names of each run's files, and what was kept."""
        files = zip(self.images, self.bval_files, self.bvec_files, strict=True)
        return {
            "Runs": [
                {"Image": image.name, "Bval": bval.name, "Bvec": bvec.name}
                | {"Volumes": self.volumes[self.runs == run].tolist()}
                for run, (image, bval, bvec) in enumerate(files)
            ]
        }

    @classmethod
    def from_quality(cls, quality: dict[str, Any], image: Path, n_volumes: int) -> "Origins":
        """Read what `describe` wrote. Without it, the series is its own origin."""
        whole = dict.fromkeys(("Image", "Bval", "Bvec"), image.name) | {"Volumes": range(n_volumes)}
        runs = quality.get("Runs") or [whole]
        images, bvals, bvecs = (
            [Path(run[key]) for run in runs] for key in ("Image", "Bval", "Bvec")
        )
        numbers = np.repeat(np.arange(len(runs)), [len(run["Volumes"]) for run in runs])
        volumes = np.array([volume for run in runs for volume in run["Volumes"]], int)
        return cls(images, bvals, bvecs, numbers, volumes)


def numbered(noun: str, numbers: Iterable[int]) -> str:
    """Return such as ``slice 4`` or ``slices 4, 9``."""
    words = list(map(str, numbers))
    more = f" and {len(words) - _MOST_LISTED} more" if len(words) > _MOST_LISTED else ""
    return f"{noun}{'s' if len(words) > 1 else ''} {', '.join(words[:_MOST_LISTED])}{more}"


def darker_or_brighter(size: float) -> str:
    """Spell a change that is given in logs, such as ``13% darker``."""
    return f"{abs(np.expm1(size)):.0%} {'darker' if size < 0 else 'brighter'}"
