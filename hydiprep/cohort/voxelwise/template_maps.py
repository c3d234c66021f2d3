"""The maps that ``--voxelwise`` names, and how each scan's are read in template space."""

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
from hydiprep.cohort.tables.measures import is_measure_called
from hydiprep.cohort.tables.members import Cohort, Member
from hydiprep.errors import InputError, UsageError
from hydiprep.io.images import Image, read_on_grid
from hydiprep.numerics.grid import Grid

_ENDING = "_dwimap.nii.gz"
_MASK = "desc-brain_mask.nii.gz"
_MAX_MEASURES_SHOWN = 200


class Measure(NamedTuple):
    """A scalar map, named by the entities of its file."""

    model: str
    param: str
    desc: str = ""

    @property
    def name(self) -> str:
        """Its name as the wide tables have it, such as ``tensor_fa_inner``."""
        return "_".join(filter(None, self))

    @property
    def entities(self) -> str:
        return names.join(self._asdict())


FA = Measure("tensor", "fa", "inner")


def choose_measures(cohort: Cohort, words: Sequence[str]) -> list[Measure]:
    """Return every scalar map that one of the words names, as ``po`` or as ``qspace_po``."""
    available = _available_measures(cohort)
    chosen = []
    for word in words:
        matching = [measure for measure in available if is_measure_called(measure, word)]
        if cohort.members and not matching:
            existing = listing(sorted(measure.name for measure in available), _MAX_MEASURES_SHOWN)
            raise UsageError(
                f"--voxelwise {word}: no scan has such a scalar map. There are: {existing}."
            )
        chosen += matching
    return list(dict.fromkeys(chosen))


def _available_measures(cohort: Cohort) -> list[Measure]:
    # One file of each kind is enough to tell whether it is a scalar map.
    examples = {}
    for member in cohort.members:
        folder = ScanFolder(cohort.out_dir, member.record.prefix).folder
        for name in member.record.files:
            if name.endswith(_ENDING):
                kind = name.partition("_model-")[2]
                examples[kind] = folder / name
    measures = []
    for path in examples.values():
        entities = names.entities(path)
        if "param" in entities and not _is_series(path):
            measures.append(Measure(entities["model"], entities["param"], entities.get("desc", "")))
    return list(dict.fromkeys(measures))


def _is_series(path: Path) -> bool:
    try:
        return Image(path).is_series
    except InputError:
        return False  # The error is reported later, when its scan is read.


def choose_space(cohort: Cohort, asked: str | None) -> str | None:
    """Return the template that was asked for, or else the one that all scans were registered to."""
    templates = {member.quality.get("Template") for member in cohort.members}
    spaces = sorted(filter(None, templates))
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
    """One scan's maps in the space of a template.

    A map is NaN outside the scan's brain, and where its model was not fitted. If the participant
    level did not write it in this space, it is resampled with the scan's transform.
    """

    def __init__(self, out_dir: Path, member: Member, space: str) -> None:
        self._record = member.record
        self.why_apart = member.why_apart
        self._space = space
        self._folder = ScanFolder(out_dir, member.record.prefix)

    def has(self, measure: Measure) -> bool:
        return self._native(measure).name in self._record.files

    @cached_property
    def grid(self) -> Grid:
        """The grid of the template."""
        return Image(self._stored(_MASK) or self._transform).grid

    def units(self, measure: Measure) -> str:
        path = self._stored(measure.entities + _ENDING) or self._native(measure)
        return next(scalar_maps([path])).sidecar.get("Units", "n/a")

    def read(self, measure: Measure) -> np.ndarray:
        path = self._stored(measure.entities + _ENDING)
        if not path or self._stored_brain is None:
            return self._resample(measure)
        stored = read_on_grid(path, self.grid)
        # Only the maps in the scan's own space can tell a true zero from a voxel not fitted.
        has_zeros = not stored[self._stored_brain].all()
        if has_zeros and self._transform.exists() and self._native(measure).exists():
            return self._resample(measure)
        return np.where((stored != 0) & np.isfinite(stored), stored, np.nan)

    def _resample(self, measure: Measure) -> np.ndarray:
        mask, grid, sample = self._sampler
        volume = read_on_grid(self._native(measure), grid)
        fitted = mask.copy()
        if not volume[mask].all():
            known = read_scalar_maps(self._model_files(measure.model), mask, grid)[0].fitted
            if known is not None:
                fitted[mask] = known
        return sample_fitted(sample, volume, fitted & np.isfinite(volume))

    def _model_files(self, model: str) -> list[Path]:
        """Return the files that show in which voxels a model was fitted."""
        start = f"{self._record.prefix}_model-{model}_"
        endings = _ENDING, "_desc-fitted_dwiref.nii.gz"
        return [
            self._folder.folder / name
            for name in self._record.files
            if name.startswith(start) and name.endswith(endings)
        ]

    @property
    def _transform(self) -> Path:
        return self._folder.path(f"from-dwi_to-{self._space}_mode-image_xfm.nii.gz")

    def _native(self, measure: Measure) -> Path:
        return self._folder.path(measure.entities + _ENDING)

    def _stored(self, ending: str) -> Path | None:
        """Return a file that the participant level wrote in this space, if it still exists."""
        path = self._record.find(self._folder.out_dir, f"space-{self._space}_{ending}")
        return path if path and path.exists() else None

    @cached_property
    def _stored_brain(self) -> np.ndarray | None:
        path = self._stored(_MASK)
        return Image(path).read_volume() > 0 if path else None

    @cached_property
    def _sampler(self) -> tuple[np.ndarray, Grid, Callable[[np.ndarray], np.ndarray]]:
        """The scan's mask and grid, and a function that resamples its maps to the template."""
        image = Image(self._folder.path(_MASK))
        mask = image.read_volume() > 0
        positions = np.moveaxis(Image(self._transform).read(), 3, 0)
        return mask, image.grid, template_sampler(positions, mask, image.grid)[0]
