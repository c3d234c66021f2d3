"""Which maps ``--voxelwise`` names, and each scan's in template space."""

from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hydiprep.anatomy.registration.normalisation import sample_fitted, template_sampler
from hydiprep.bids import names
from hydiprep.bids.dataset import listing
from hydiprep.bids.derivatives import ScanFolder
from hydiprep.bids.scalar_maps import read_scalar_maps, scalar_maps
from hydiprep.cohort.tables.members import Cohort, Member
from hydiprep.errors import InputError, UsageError
from hydiprep.io.images import Image, read_on_grid
from hydiprep.numerics.grid import Grid

_ENDING = "_dwimap.nii.gz"


class Measure(NamedTuple):
    model: str
    param: str
    desc: str = ""

    @property
    def name(self) -> str:
        """As in the columns of the wide tables."""
        return "_".join(filter(None, self))

    @property
    def entities(self) -> str:
        return names.join(self._asdict())

    def is_called(self, word: str) -> bool:
        spellings = self[1:2], self[:2], self[1:], self
        return word.lower() in ("_".join(filter(None, own)).lower() for own in spellings)


FA = Measure("tensor", "fa", "inner")


def choose_measures(cohort: Cohort, words: Sequence[str]) -> list[Measure]:
    """Return every scalar map that one of the words names, as ``po`` or as ``qspace_po``."""
    files = {
        name.partition("_model-")[2]: ScanFolder(cohort.out_dir, member.record.prefix).folder / name
        for member in cohort.members
        for name in member.record.files
        if name.endswith(_ENDING)
    }
    known: dict[Measure, None] = {}
    for path in files.values():
        found = names.entities(path)
        if "param" in found and not _is_series(path):
            known[Measure(found["model"], found["param"], found.get("desc", ""))] = None
    for word in words if cohort.members else ():
        if not any(measure.is_called(word) for measure in known):
            raise UsageError(
                f"--voxelwise {word}: no scan has such a scalar map. There are:"
                f" {listing(sorted(measure.name for measure in known), 200)}."
            )
    return list(dict.fromkeys(own for word in words for own in known if own.is_called(word)))


def _is_series(path: Path) -> bool:
    try:
        return Image(path).is_series
    except InputError:
        return False  # it is named when its scan is read


def choose_space(cohort: Cohort, asked: str | None) -> str | None:
    """Return the template that was asked for, or else the one that all scans were registered to."""
    spaces = sorted({own for member in cohort.members if (own := member.quality.get("Template"))})
    if asked and spaces and asked not in spaces:
        raise UsageError(
            f"no scan was registered to {asked}, but to {listing(spaces)}. Run the participant"
            " level with this --template, or leave it out here."
        )
    if not asked and len(spaces) > 1:
        raise UsageError(
            f"--voxelwise needs one template, and the scans have {listing(spaces)}. Run them again"
            " with one, or choose some with --participant-label."
        )
    return asked or next(iter(spaces), None)


class TemplateMaps:
    """One scan's maps in a template's space, NaN beyond its brain and where they were not fitted.

    Those that the participant level did not write there are made from its transform.
    """

    def __init__(self, out_dir: Path, member: Member, space: str) -> None:
        self._record, self._space = member.record, space
        self._folder = ScanFolder(out_dir, member.record.prefix)

    def has(self, measure: Measure) -> bool:
        return self._folder.path(measure.entities + _ENDING).name in self._record.files

    @cached_property
    def grid(self) -> Grid:
        return Image(self._stored("desc-brain_mask.nii.gz") or self._transform).grid

    def units(self, measure: Measure) -> str:
        path = self._stored(measure.entities + _ENDING) or self._native(measure)
        return next(scalar_maps([path])).sidecar.get("Units", "n/a")

    def read(self, measure: Measure) -> np.ndarray:
        if (path := self._stored(measure.entities + _ENDING)) and self._stored_brain is not None:
            stored = read_on_grid(path, self.grid)
            # Only the scan's own maps tell a true zero from a voxel that was not fitted.
            if stored[self._stored_brain].all() or not self._can_resample(measure):
                return np.where((stored != 0) & np.isfinite(stored), stored, np.nan)
        mask, grid, sample = self._sampler
        volume, fitted = read_on_grid(self._native(measure), grid), mask.copy()
        if not volume[mask].all():
            paths = [
                self._folder.folder / name
                for name in self._record.files
                if name.startswith(f"{self._record.prefix}_model-{measure.model}_")
                and name.endswith((_ENDING, "_desc-fitted_dwiref.nii.gz"))
            ]
            known = read_scalar_maps(paths, mask, grid)[0].fitted
            fitted[mask] = True if known is None else known
        return sample_fitted(sample, volume, fitted & np.isfinite(volume))

    @property
    def _transform(self) -> Path:
        return self._folder.path(f"from-dwi_to-{self._space}_mode-image_xfm.nii.gz")

    def _native(self, measure: Measure) -> Path:
        return self._folder.path(measure.entities + _ENDING)

    def _can_resample(self, measure: Measure) -> bool:
        return self._transform.exists() and self._native(measure).exists()

    def _stored(self, ending: str) -> Path | None:
        path = self._record.find(self._folder.out_dir, f"space-{self._space}_{ending}")
        return path if path and path.exists() else None

    @cached_property
    def _stored_brain(self) -> np.ndarray | None:
        path = self._stored("desc-brain_mask.nii.gz")
        return Image(path).read_volume() > 0 if path else None

    @cached_property
    def _sampler(self) -> tuple[np.ndarray, Grid, Callable[[np.ndarray], np.ndarray]]:
        image = Image(self._folder.path("desc-brain_mask.nii.gz"))
        mask, positions = image.read_volume() > 0, np.moveaxis(Image(self._transform).read(), 3, 0)
        return mask, image.grid, template_sampler(positions, mask, image.grid)[0]
