"""Reading a scan's scalar maps, with their descriptions and the voxels that were fitted."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hydiprep.anatomy.labels.statistics import ScalarMap
from hydiprep.bids import names
from hydiprep.errors import InputError
from hydiprep.io.images import Image, read_on_grid
from hydiprep.io.text import read_json
from hydiprep.models import MODELS
from hydiprep.models.voxels import fitted_voxels
from hydiprep.numerics.grid import Grid

FITTED = "model-{model}_desc-fitted_dwiref.nii"


class MapFile(NamedTuple):
    """The file of a scalar map, with the entities of its name and its sidecar."""

    path: Path
    model: str
    param: str
    desc: str | None
    sidecar: dict[str, Any]

    @property
    def entities(self) -> str:
        """The part of the name that tells this map from the scan's other maps."""
        return names.join({"model": self.model, "param": self.param, "desc": self.desc})


def scalar_maps(paths: Sequence[Path]) -> Iterator[MapFile]:
    """Yield the three-dimensional maps among the derivatives of some steps."""
    for path in paths:
        if not path.name.endswith((".nii", ".nii.gz")) or names.ends_as(path, FITTED):
            continue
        entities = names.entities(path)
        is_map = names.suffix(path) == "dwimap" and "model" in entities and "param" in entities
        if not is_map:
            if entities and names.beside(path, ".json") in paths:
                continue  # it is some other derivative of the step
            raise InputError(path, "must be named model-NAME_param-NAME_dwimap.nii. Rename it.")
        if not Image(path).is_series:
            model, param, desc = entities["model"], entities["param"], entities.get("desc")
            yield MapFile(path, model, param, desc, _sidecar(path, model, param, desc))


def _sidecar(path: Path, model: str, param: str, desc: str | None) -> dict[str, Any]:
    sidecar = names.beside(path, ".json")
    if sidecar.exists():
        return read_json(sidecar)
    # Nipype deletes the files of a node that no connected output names, so ask the model instead.
    if model in MODELS:
        for output in MODELS[model].outputs:
            if (output.param, output.desc) == (param, desc):
                return output.sidecar(1)
    return {"Units": "n/a"}


def read_scalar_maps(paths: Sequence[Path], mask: np.ndarray, grid: Grid) -> list[ScalarMap]:
    """Return each scalar map's values in a mask, with the voxels that its model fitted."""
    maps = []
    for file in scalar_maps(paths):
        units = file.sidecar.get("Units", "n/a")
        values = read_on_grid(file.path, grid)[mask]
        maps.append(ScalarMap(file.model, file.param, file.desc, units, values))
    fitted = {}
    for model in {scalar.model for scalar in maps}:
        of_model = [scalar for scalar in maps if scalar.model == model]
        fitted[model] = _not_all_zero(model, of_model)
    # A model's own record of the voxels that it fitted takes precedence.
    for path in paths:
        if names.ends_as(path, FITTED):
            fitted[names.entities(path)["model"]] = read_on_grid(path, grid)[mask] > 0
    return [scalar._replace(fitted=fitted[scalar.model]) for scalar in maps]


def _key(scalar: ScalarMap) -> str:
    return f"{scalar.param}_{scalar.desc}" if scalar.desc else scalar.param


def weighted_maps(maps: list[ScalarMap]) -> Iterator[ScalarMap]:
    """Yield a weighted copy of each map that describes only one compartment of its voxel.

    The weight is the fraction of that compartment.
    """
    by_key = {(scalar.model, _key(scalar)): scalar for scalar in maps}
    models = dict.fromkeys(scalar.model for scalar in maps if scalar.model in MODELS)
    for model in models:
        for output in MODELS[model].outputs:
            scalar = by_key.get((model, output.key))
            outside = by_key.get((model, output.outside or ""))
            if scalar and outside:
                desc = f"{scalar.desc}Weighted" if scalar.desc else "weighted"
                yield scalar._replace(desc=desc, weights=np.clip(1 - outside.values, 0, 1))


def _not_all_zero(name: str, maps: list[ScalarMap]) -> np.ndarray | None:
    """Return where any of a model's maps is not zero, or None if that does not show the fit.

    All maps are needed, as one alone, such as a fraction of CSF, can be zero in a fitted voxel.
    """
    if name not in MODELS or not MODELS[name].zero_means_unfitted:
        return None
    given = {_key(scalar): scalar.values for scalar in maps}
    scalars = [output for output in MODELS[name].outputs if output.kind == "scalar"]
    if any(output.is_certain and output.key not in given for output in scalars):
        return None
    return fitted_voxels(given)
