"""The diffusion tensor, from the inner shells and from all of them."""

from typing import Any

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.gradients import AnyGradients, as_gradients
from hydiprep.models.spec import DIFFUSIVITY, RATIO, Kind, Maps, Model, Output
from hydiprep.models.voxels import fit_voxels
from hydiprep.numerics.eigen import symmetric_eigen
from hydiprep.numerics.exponential import ExponentialFit, row_dot
from hydiprep.numerics.kurtosis import quadratic_terms

INNER_BMAX = 1500.0  # s/mm²; the two inner shells of Wu and Alexander 2007
B_SLACK = 1.05  # A limit on b must keep a nominal b = 1500 shell that the scanner wrote as 1530.
# Directions determine a tensor if the weakest singular value of their design is over this share of
# the strongest.
_LEAST_STRENGTH = 0.1
_BEP016_ORDER = [0, 3, 4, 1, 5, 2]  # of xx yy zz xy xz yz, which is MRtrix3's order


def fit_tensor(
    signal: np.ndarray, gradients: AnyGradients, *, tensor_bmax: float = INNER_BMAX
) -> Maps:
    """Fit S = S0 · exp(−b gᵀDg) twice (Wu and Alexander 2007).

    ``*_inner`` is a weighted linear fit up to ``tensor_bmax``, or of the lowest shells that
    determine a tensor. ``*_all`` is a non-linear fit of every volume. Both residuals are over
    all volumes.

    Parameters
    ----------
    signal : ndarray, shape (..., volumes)
    gradients : Gradients or dipy.core.gradients.GradientTable
        Directions in the results are in the axes of its vectors.
    tensor_bmax : float
        In s/mm².

    Returns
    -------
    dict of ndarray
        With ``_inner`` and with ``_all``: ``fa``; ``md``, ``ad`` and ``rd`` (mm²/s); ``v1`` and
        ``colorfa`` (..., 3); ``rms``; and the tensor (..., 6), as ``diffusivity`` in MRtrix3's
        order (xx, yy, zz, xy, xz, yz) and as ``tensor`` in BEP016's (xx, xy, xz, yy, yz, zz).

    Examples
    --------
    >>> from hydiprep.simulate.schemes import hydi
    >>> gradients = hydi()
    >>> along_x = gradients.bvecs[:, 0] ** 2
    >>> signal = 1000 * np.exp(-gradients.bvals * (0.0001 + 0.0008 * along_x))
    >>> round(float(fit_tensor(signal, gradients)["ad_inner"]), 6)
    0.0009
    """
    gradients = as_gradients(gradients)
    MODEL.require(gradients)
    inner = inner_volumes(gradients, tensor_bmax)
    design = _design(gradients)
    inner_fit = ExponentialFit(design[inner])
    full_fit = ExponentialFit(design)

    def fit(attenuation: np.ndarray, *_: np.ndarray) -> Maps:
        linear = inner_fit.weighted(attenuation[:, inner])
        nonlinear = full_fit.nonlinear(attenuation, linear)
        maps: Maps = {}
        for desc, solution in (("inner", linear), ("all", nonlinear)):
            residual = attenuation - full_fit.predict(solution, ceiling=solution[:, 6:])
            measures = tensor_measures(solution[:, :6] / gradients.b_max)
            measures["tensor"] = measures["diffusivity"][:, _BEP016_ORDER]
            measures["rms"] = np.sqrt(row_dot(residual) / len(gradients))
            maps |= {f"{param}_{desc}": values for param, values in measures.items()}
        return maps

    return fit_voxels(fit, signal, gradients)


def quick_tensor(signal: np.ndarray, gradients: Gradients, bmax: float = INNER_BMAX) -> Maps:
    """Return the measures of the linear fit alone, with ``s0``, for steps that need rough ones."""
    inner = inner_volumes(gradients, bmax)
    solver = ExponentialFit(_design(gradients)[inner])

    def fit(attenuation: np.ndarray, s0: np.ndarray, _: np.ndarray) -> Maps:
        solution = solver.weighted(attenuation[:, inner])
        return tensor_measures(solution[:, :6] / gradients.b_max) | {"s0": s0}

    return fit_voxels(fit, signal, gradients)


def inner_volumes(gradients: Gradients, bmax: float) -> np.ndarray:
    """Choose whole shells up to ``bmax``, and more until they determine a tensor."""
    chosen = gradients.is_b0.copy()
    for shell in gradients.clusters:
        if shell.b > B_SLACK * bmax and _determines_tensor(gradients.bvecs[chosen]):
            break
        chosen[shell.volumes] = True
    return chosen


def _determines_tensor(bvecs: np.ndarray) -> bool:
    strengths = np.linalg.svd(quadratic_terms(bvecs), compute_uv=False)
    return len(strengths) == 6 and bool(strengths[-1] > _LEAST_STRENGTH * strengths[0])


def _design(gradients: Gradients) -> np.ndarray:
    """Return volumes × 7: ln E is this times the six elements of b_max · D, and ln S0."""
    decay = -(gradients.bvals / gradients.b_max)[:, None] * quadratic_terms(gradients.bvecs)
    return np.column_stack([decay, np.ones(len(gradients))])


def tensor_measures(elements: np.ndarray) -> Maps:
    """Return the maps of tensors, which are given as voxels × 6 in MRtrix3's order."""
    values, v1 = symmetric_eigen(elements)
    values = np.maximum(values, 0)
    md = values.mean(axis=1)
    squared_deviation = row_dot(values - md[:, None])
    squared_norm = np.maximum(row_dot(values), 1e-300)
    fa = np.sqrt(1.5 * squared_deviation / squared_norm)
    return {
        "diffusivity": elements,
        "fa": fa,
        "md": md,
        "ad": values[:, 0],
        "rd": values[:, 1:].mean(axis=1),
        "v1": v1,
        "colorfa": np.abs(v1) * fa[:, None],
    }


def _unmet_requirement(gradients: Gradients, **_: Any) -> str | None:
    return None if _determines_tensor(gradients.bvecs) else "it needs six well-spread directions"


def _details(gradients: Gradients, tensor_bmax: float = INNER_BMAX) -> dict[str, Any]:
    inner = gradients.select(inner_volumes(gradients, tensor_bmax))
    return {"InnerBMax": round(inner.b_max), "BMax": round(gradients.b_max)}


_MEASURES: tuple[tuple[str, str, str, Kind], ...] = (
    ("diffusivity", DIFFUSIVITY, "Tensor elements xx, yy, zz, xy, xz, yz, in world axes", "series"),
    ("tensor", DIFFUSIVITY, "Tensor elements in BEP016's order: xx, xy, xz, yy, yz, zz", "tensor"),
    ("fa", RATIO, "Fractional anisotropy", "scalar"),
    ("md", DIFFUSIVITY, "Mean diffusivity", "scalar"),
    ("ad", DIFFUSIVITY, "Axial diffusivity", "scalar"),
    ("rd", DIFFUSIVITY, "Radial diffusivity", "scalar"),
    ("v1", RATIO, "Principal direction", "unit3vector"),
    ("colorfa", RATIO, "FA coloured by the principal direction", "dec"),
    ("rms", RATIO, "Root-mean-square residual of S/S0 over all volumes", "scalar"),
)

MODEL = Model(
    name="tensor",
    title="Diffusion tensor",
    fit=fit_tensor,
    outputs=tuple(Output(*row, desc=desc) for desc in ("inner", "all") for row in _MEASURES),
    unmet_requirement=_unmet_requirement,
    details=_details,
    zero_means_unfitted=True,
    method="Diffusion tensors [@basser1996] were fitted by weighted linear least squares up to "
    "b = {InnerBMax} s/mm², and by non-linear least squares to all volumes.",
)
