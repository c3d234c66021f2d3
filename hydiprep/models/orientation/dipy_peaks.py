"""A model's peaks and ODFs in the form that DIPY's tracking and viewers take."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from hydiprep.acquisition.axes import axes_to_world
from hydiprep.errors import UsageError
from hydiprep.numerics import harmonics

if TYPE_CHECKING:
    from dipy.direction import PeaksAndMetrics

_VOXELS_AT_ONCE = 20_000


def to_peaks_and_metrics(
    maps: Mapping[str, np.ndarray],
    affine: np.ndarray | None = None,
    *,
    mask: np.ndarray | None = None,
) -> "PeaksAndMetrics":
    """Return a fit's result as DIPY's ``PeaksAndMetrics``.

    Parameters
    ----------
    maps : mapping of ndarray
        What a fit returned. It needs ``peaks``, or a tensor's ``v1_inner`` and ``fa_inner``.
        ``gfa``, and ``odf`` or ``fod``, are carried over if they are there.
    affine : ndarray, shape (4, 4), optional
        The image's. DIPY tracks in voxel axes, so with this, directions and harmonics are turned
        from world axes into those. Leave it out if the fit's gradients were in voxel axes already.
    mask : ndarray of bool, shape (x, y, z), optional
        If the maps are those of ``series[mask]``, this puts them back into the volume.

    Returns
    -------
    dipy.direction.PeaksAndMetrics
        ``peak_dirs`` (..., n, 3) are exact. ``peak_indices`` are their nearest vertices of
        ``sphere``, and −1 where there is no peak. ``peak_values`` and ``qa`` are their amplitudes.
        ``shm_coeff`` is in DIPY's default basis, ``descoteaux07`` with ``legacy=True``.

    Examples
    --------
    >>> peaks = np.array([[0.5, 0, 0, 0, 0, 0]])
    >>> found = to_peaks_and_metrics({"peaks": peaks}, np.diag([-2, 2, 2, 1]))
    >>> found.peak_dirs[0, 0].tolist(), found.peak_values.tolist()
    ([-1.0, 0.0, 0.0], [[0.5, 0.0]])
    """
    from dipy.data import default_sphere
    from dipy.direction import PeaksAndMetrics
    from dipy.reconst.shm import sh_to_sf_matrix

    def placed(values: np.ndarray) -> np.ndarray:
        if mask is None:
            return np.array(values, float, order="C")
        volume = np.zeros((*mask.shape, *values.shape[1:]))
        volume[np.asarray(mask, bool)] = values
        return volume

    to_world = np.eye(3) if affine is None else axes_to_world("voxel", affine)
    vectors = placed(_peaks(maps))
    vectors = vectors.reshape(*vectors.shape[:-1], -1, 3) @ to_world
    found = PeaksAndMetrics()
    found.sphere, found.affine = default_sphere, np.eye(4) if affine is None else affine
    found.peak_dirs, found.peak_values = harmonics.unit(vectors), np.linalg.norm(vectors, axis=-1)
    found.peak_indices = _nearest_vertices(found.peak_dirs, default_sphere.vertices)
    found.qa = found.peak_values.copy()
    # DIPY's tracking would stop under 0.0239, which suits one scale of amplitudes only.
    found.qa_thr = float(np.finfo(np.float32).tiny)
    found.gfa = placed(maps["gfa"]) if "gfa" in maps else None
    found.shm_coeff = found.B = found.odf = None
    if (coefficients := maps.get("fod", maps.get("odf"))) is not None:
        order = harmonics.order_for(coefficients.shape[-1])
        with warnings.catch_warnings(action="ignore", category=PendingDeprecationWarning):
            found.B, to_dipy = sh_to_sf_matrix(default_sphere, sh_order_max=order)
        on_sphere = harmonics.basis(default_sphere.vertices @ to_world.T, order)
        found.shm_coeff = placed(coefficients @ (on_sphere.T @ to_dipy))
    return found


def _peaks(maps: Mapping[str, np.ndarray]) -> np.ndarray:
    if "peaks" in maps:
        return maps["peaks"]
    if "v1_inner" in maps:
        return maps["v1_inner"] * maps["fa_inner"][..., None]
    raise UsageError(f"these maps hold no directions: {', '.join(maps)}")


def _nearest_vertices(directions: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    indices = np.full(directions.shape[:-1], -1, np.int32)
    present, flat = np.flatnonzero(directions.any(axis=-1)), directions.reshape(-1, 3)
    for some in np.array_split(present, 1 + len(present) // _VOXELS_AT_ONCE):
        indices.flat[some] = np.abs(flat[some] @ vertices.T).argmax(axis=1)
    return indices
