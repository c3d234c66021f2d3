"""A scan's scalar maps: what each is, and in which voxels it holds."""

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
    path: Path
    model: str
    param: str
    desc: str | None
    sidecar: dict[str, Any]

    @property
    def entities(self) -> str:
        return names.join({"model": self.model, "param": self.param, "desc": self.desc})


def scalar_maps(paths: Sequence[Path]) -> Iterator[MapFile]:
    for path in paths:
        found = names.entities(path)
        if not path.name.endswith((".nii", ".nii.gz")) or names.ends_as(path, FITTED):
            continue
        if not (names.suffix(path) == "dwimap" and "model" in found and "param" in found):
            if len(found) and names.beside(path, ".json") in paths:
                continue  # another of a step's derivatives
            raise InputError(path, "must be named model-NAME_param-NAME_dwimap.nii. Rename it.")
        if not Image(path).is_series:
            named = found["model"], found["param"], found.get("desc")
            yield MapFile(path, *named, _sidecar(path, *named))


def _sidecar(path: Path, model: str, param: str, desc: str | None) -> dict[str, Any]:
    if (beside := names.beside(path, ".json")).exists():
        return read_json(beside)
    # Nipype deletes a node's files unless an output that is connected names them.
    for output in MODELS[model].outputs if model in MODELS else ():
        if (output.param, output.desc) == (param, desc):
            return output.sidecar(1)
    return {"Units": "n/a"}


def read_scalar_maps(paths: Sequence[Path], mask: np.ndarray, grid: Grid) -> list[ScalarMap]:
    """Return each scalar map's values in a mask, with the voxels that its model fitted."""
    maps = [
        ScalarMap(*own[1:4], own.sidecar.get("Units", "n/a"), read_on_grid(own.path, grid)[mask])
        for own in scalar_maps(paths)
    ]
    fitted = {
        model: _not_all_zero(model, [own for own in maps if own.model == model])
        for model in {own.model for own in maps}
    }
    for path in paths:
        if names.ends_as(path, FITTED):
            fitted[names.entities(path)["model"]] = read_on_grid(path, grid)[mask] > 0
    return [own._replace(fitted=fitted[own.model]) for own in maps]


def _key(own: ScalarMap) -> str:
    return f"{own.param}_{own.desc}" if own.desc else own.param


def weighted_maps(maps: list[ScalarMap]) -> Iterator[ScalarMap]:
    """Yield each map that describes only a part of its voxel again, weighted by that part."""
    given = {(own.model, _key(own)): own for own in maps}
    for model in dict.fromkeys(own.model for own in maps if own.model in MODELS):
        for output in MODELS[model].outputs:
            own, outside = given.get((model, output.key)), given.get((model, output.outside or ""))
            if own and outside:
                desc = f"{own.desc}Weighted" if own.desc else "weighted"
                yield own._replace(desc=desc, weights=np.clip(1 - outside.values, 0, 1))


def _not_all_zero(name: str, maps: list[ScalarMap]) -> np.ndarray | None:
    """One map alone, such as a fraction of CSF, can be zero in a voxel that was fitted."""
    if name not in MODELS or not MODELS[name].zero_means_unfitted:
        return None
    given = {_key(own): own.values for own in maps}
    scalars = [output for output in MODELS[name].outputs if output.kind == "scalar"]
    if any(output.is_certain and output.key not in given for output in scalars):
        return None
    return fitted_voxels(given)
