"""Any reconstruction model of DIPY's, as one of hydiprep's."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.gradients import AnyGradients, as_gradients
from hydiprep.errors import UsageError
from hydiprep.models.spec import Maps, Model, Output
from hydiprep.models.voxels import as_voxels
from hydiprep.numerics.blocks import process_map

if TYPE_CHECKING:
    from dipy.core.gradients import GradientTable

Build = Callable[["GradientTable"], Any]
Measure = str | Callable[[Any], np.ndarray]
_BLOCK_VOXELS = 500  # seconds of work for a model that loops over voxels, so cores end together


def adapt_dipy_model(
    name: str,
    title: str,
    build: Build,
    outputs: Sequence[Output],
    *,
    measures: Mapping[str, Measure] | None = None,
    **fields: Any,
) -> Model:
    """Turn a DIPY reconstruction model into a `Model`, fitted in blocks of voxels on all cores.

    DIPY gets the signal as it is, with its noise floor, and gradients in world axes. Its tensors
    and directions are therefore in world axes too. Its harmonics are in its own basis, and its
    ``lower_triangular`` in its own order, so a measure must convert those to what `Output` says.

    Parameters
    ----------
    name, title : str
        As in `Model`.
    build : callable
        Takes a ``GradientTable`` and returns the DIPY model. The model's class will often do. If
        it raises `ValueError` for a protocol, that is the reason for which the plan skips it.
    outputs : sequence of Output
    measures : mapping, optional
        For an output's key, the name of an attribute or method of DIPY's fit, or a function of
        that fit. By default it is the attribute or method that has the key's own name.
    **fields
        Other fields of `Model`.

    Returns
    -------
    Model
        Its ``fit`` takes an array whose last axis runs over volumes. A voxel with no signal, or in
        which DIPY fails, is NaN.

    Examples
    --------
    >>> from dipy.reconst.dti import TensorModel
    >>> from hydiprep.simulate.schemes import hydi
    >>> outputs = [Output("md", "mm^2/s", "Mean diffusivity")]
    >>> model = adapt_dipy_model("dti", "DIPY's tensor", TensorModel, outputs)
    >>> gradients = hydi()
    >>> model.fit(1000 * np.exp(-gradients.bvals * 0.0007), gradients)["md"]
    array(0.0007, dtype=float32)
    """
    if unknown := set(measures or ()) - {output.key for output in outputs}:
        raise UsageError(f"{name} has a measure for {min(unknown)}, but no such output")
    chosen = {output.key: output.key for output in outputs} | dict(measures or {})

    def fit(signal: np.ndarray, gradients: AnyGradients) -> Maps:
        return fit_dipy_model(build, chosen, signal, as_gradients(gradients))

    fields.setdefault("unmet_requirement", partial(refusal, build))
    fields.setdefault("details", dipy_details)
    return Model(name, title, fit, tuple(outputs), **fields)


def refusal(build: Build, gradients: Gradients) -> str | None:
    """Return DIPY's reason for not building a model on this protocol, if it has one."""
    try:
        with warnings.catch_warnings(action="ignore"):
            build(gradients.to_dipy())
    except ValueError as error:
        return f"DIPY refuses the protocol ({' '.join(str(error).split()).rstrip('.')})"
    return None


def dipy_details(gradients: Gradients, **_: Any) -> dict[str, Any]:
    from dipy import __version__

    return {"BMax": round(gradients.b_max), "DIPYVersion": __version__}


def fit_dipy_model(
    build: Build, measures: Mapping[str, Measure], signal: np.ndarray, gradients: Gradients
) -> Maps:
    """Return each measure as a float32 map, which is NaN where there is no fit."""
    voxels, shape = as_voxels(signal, gradients), np.shape(signal)[:-1]
    with np.errstate(invalid="ignore"):
        has_signal = voxels[:, gradients.is_b0].sum(axis=1) > 0
    usable = np.flatnonzero(has_signal & np.isfinite(voxels).all(axis=1))
    if not len(usable):
        raise UsageError("no voxel has any signal")
    blocks = np.split(usable, range(_BLOCK_VOXELS, len(usable), _BLOCK_VOXELS))
    fit_block = partial(_fit_block, build, measures, gradients)
    maps: Maps = {}
    failure = None
    for block, parts in zip(
        blocks, process_map(fit_block, [voxels[b] for b in blocks]), strict=True
    ):
        for rows, found in parts:
            if isinstance(found, str):
                failure = found
                continue
            for key, values in found.items():
                if key not in maps:
                    maps[key] = np.full((len(voxels), *values.shape[1:]), np.nan, np.float32)
                maps[key][block[rows]] = values
    if not maps:
        raise UsageError(f"DIPY could not fit any voxel ({failure})")
    return {key: values.reshape(shape + values.shape[1:]) for key, values in maps.items()}


def _fit_block(
    build: Build, measures: Mapping[str, Measure], gradients: Gradients, voxels: np.ndarray
) -> list[tuple[slice, Maps | str]]:
    """Return the maps of all the voxels; or, if DIPY fails, of each one or why it has none."""

    def attempt(rows: slice) -> tuple[slice, Maps | str]:
        try:
            fit = model.fit(voxels[rows].astype(float))
            return rows, {key: _read(fit, measure) for key, measure in measures.items()}
        except (ArithmeticError, ValueError) as error:  # LinAlgError is a ValueError
            return rows, f"{type(error).__name__}: {error}"

    # A noisy voxel makes NumPy and SciPy warn, and a brain has many.
    with warnings.catch_warnings(action="ignore"):
        model = build(gradients.to_dipy())
        whole = attempt(slice(None))
        if not isinstance(whole[1], str):
            return [whole]
        return [attempt(slice(row, row + 1)) for row in range(len(voxels))]


def _read(fit: Any, measure: Measure) -> np.ndarray:
    value = getattr(fit, measure) if isinstance(measure, str) else measure(fit)
    # DIPY's fit of many voxels gives a method as an array of methods, which can be called too.
    return np.asarray(value() if callable(value) else value, np.float32)
