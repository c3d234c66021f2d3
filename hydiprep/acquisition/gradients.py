"""The diffusion encoding of a series."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from hydiprep.acquisition.axes import Axes, axes_to_world
from hydiprep.acquisition.lattice import Lattice, find_lattice
from hydiprep.acquisition.shells import Shell, are_shells, cluster_bvals
from hydiprep.acquisition.timing import Timing
from hydiprep.errors import UsageError
from hydiprep.numerics.harmonics import unit

if TYPE_CHECKING:  # DIPY takes most of a second to import, so it is loaded only where it is used
    from dipy.core.gradients import GradientTable

AnyGradients: TypeAlias = "Gradients | GradientTable"
B0_THRESHOLD = 50.0


@dataclass(frozen=True, eq=False)
class Gradients:
    """The diffusion encoding of a series, one row per volume.

    Parameters
    ----------
    bvals : array_like, shape (volumes,)
        In s/mm².
    bvecs : array_like, shape (volumes, 3)
        In world (RAS+) axes. They are normalised.
    timing : Timing, optional
        Without it, measures with a unit of length are left out.
    b0_threshold : float
        Volumes up to this b get a b of zero and a zero vector.
    shell_tolerance : float, optional
        How far b may lie from the centre of its shell. By default it is found from the table.

    Examples
    --------
    >>> gradients = Gradients([5, 995, 1005, 1000], [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]])
    >>> gradients.bvals.tolist(), round(gradients.b_max)
    ([0.0, 995.0, 1005.0, 1000.0], 1000)
    """

    bvals: np.ndarray
    bvecs: np.ndarray
    timing: Timing | None = None
    b0_threshold: float = B0_THRESHOLD
    shell_tolerance: float | None = None

    def __post_init__(self) -> None:
        bvals, bvecs = np.asarray(self.bvals, float), np.asarray(self.bvecs, float)
        if bvals.ndim != 1 or bvecs.shape != (len(bvals), 3):
            raise UsageError(f"expected n b-values and n × 3 vectors: {bvals.shape}, {bvecs.shape}")
        is_b0 = bvals <= self.b0_threshold
        bvals, bvecs = np.where(is_b0, 0, bvals), np.where(is_b0[:, None], 0, bvecs)
        if not (np.isfinite(bvals).all() and (np.linalg.norm(bvecs[~is_b0], axis=1) > 0).all()):
            raise UsageError("every weighted volume needs a finite b-value and a direction")
        object.__setattr__(self, "bvals", bvals)
        object.__setattr__(self, "bvecs", unit(bvecs))

    @classmethod
    def from_dipy(
        cls, table: "GradientTable", axes: Axes = "world", affine: np.ndarray | None = None
    ) -> "Gradients":
        """Convert DIPY's table, which does not know what axes its vectors are in.

        Parameters
        ----------
        table : dipy.core.gradients.GradientTable
            Its ``small_delta`` and ``big_delta``, if it has them, are in seconds.
        axes : {"world", "voxel", "bvec"}
            Those of the table's vectors. A table read from a bvec file is in ``bvec`` axes: the
            voxel axes, but with the first reversed if the affine's determinant is positive.
        affine : ndarray, shape (4, 4)
            The image's, unless ``axes`` is ``world``.

        Returns
        -------
        Gradients

        Examples
        --------
        >>> from dipy.core.gradients import gradient_table
        >>> table = gradient_table([0, 1000], bvecs=[[0, 0, 0], [1, 0, 0]])
        >>> Gradients.from_dipy(table, "bvec", np.eye(4)).bvecs[1].tolist()
        [-1.0, 0.0, 0.0]
        """
        if (tensors := getattr(table, "btens", None)) is not None:
            strengths = np.linalg.eigvalsh(tensors[~table.b0s_mask])
            if (strengths[:, 1] > 0.01 * strengths[:, 2]).any():
                raise UsageError(
                    "the table has planar or spherical encoding; only linear is fitted"
                )
        bvecs = table.bvecs @ axes_to_world(axes, affine).T
        return cls(table.bvals, bvecs, _timing_of(table), table.b0_threshold)

    def to_dipy(self, axes: Axes = "world", affine: np.ndarray | None = None) -> "GradientTable":
        """Convert to DIPY's table, with the timing in seconds.

        Parameters
        ----------
        axes : {"world", "voxel", "bvec"}
            Those to give the vectors in; see `from_dipy`. DIPY's tracking needs ``voxel``.
        affine : ndarray, shape (4, 4)
            The image's, unless ``axes`` is ``world``.

        Returns
        -------
        dipy.core.gradients.GradientTable
        """
        from dipy.core.gradients import gradient_table

        return gradient_table(
            self.bvals,
            bvecs=self.bvecs @ axes_to_world(axes, affine),
            small_delta=self.timing and self.timing.small_delta,
            big_delta=self.timing and self.timing.big_delta,
            b0_threshold=self.b0_threshold,
        )

    def __len__(self) -> int:
        return len(self.bvals)

    def select(self, volumes: np.ndarray) -> "Gradients":
        """Return the encoding of some volumes, given as indices or as a mask."""
        return replace(self, bvals=self.bvals[volumes], bvecs=self.bvecs[volumes])

    @property
    def is_b0(self) -> np.ndarray:
        """Which volumes have no diffusion weighting."""
        return self.bvals == 0

    @cached_property
    def clusters(self) -> list[Shell]:
        """The weighted volumes in groups of similar b, whether or not these are true shells."""
        return cluster_bvals(self.bvals, self.shell_tolerance)

    @cached_property
    def lattice(self) -> Lattice | None:
        """The Cartesian lattice in q-space on which the samples lie, if they do."""
        return find_lattice(self.bvals, self.bvecs) if self.clusters else None

    @cached_property
    def shells(self) -> list[Shell]:
        """The weighted shells from the inside out; none for Cartesian or scattered sampling."""
        shelled = self.clusters and not self.lattice and are_shells(self.clusters, self.bvals)
        return self.clusters if shelled else []

    @property
    def b_max(self) -> float:
        """The b of the outermost shell, or the highest b where there are no shells."""
        return self.shells[-1].b if self.shells else float(self.bvals.max())

    def n_directions(self, volumes: np.ndarray | None = None) -> int:
        """Count the axes that differ by over 5°: repeats and opposite vectors add none."""
        vectors = self.bvecs[~self.is_b0 if volumes is None else volumes]
        repeats = np.tril(np.abs(vectors @ vectors.T) > np.cos(np.radians(5)), k=-1)
        return int(np.sum(~repeats.any(axis=1)))

    def describe(self) -> str:
        """Return the protocol in a line, as the plan prints it."""
        b0s = f"{self.is_b0.sum()} b0"
        if self.shells:
            return ", ".join([b0s, *(f"b={s.b:.0f} ×{len(s.volumes)}" for s in self.shells)])
        kind = "Cartesian" if self.lattice else "scattered"
        return f"{b0s}, {np.sum(~self.is_b0)} {kind} samples up to b={self.b_max:.0f}"


def as_gradients(gradients: AnyGradients) -> Gradients:
    """Take DIPY's table too. Its vectors stay as they are, so results are in its axes."""
    if isinstance(gradients, Gradients):
        return gradients
    if not hasattr(gradients, "b0s_mask"):
        given = type(gradients).__name__
        raise UsageError(f"expected Gradients or DIPY's GradientTable, and not a {given}")
    return Gradients.from_dipy(gradients)


def _timing_of(table: "GradientTable") -> Timing | None:
    if table.small_delta is None or table.big_delta is None or table.b0s_mask.all():
        return None
    small, big = (
        np.broadcast_to(times, table.bvals.shape)[~table.b0s_mask]
        for times in (table.small_delta, table.big_delta)
    )
    if np.ptp(small) > 1e-6 or np.ptp(big) > 1e-6:
        raise UsageError("the table has several pulse timings. Fit the volumes of each apart.")
    if big[0] >= 1:
        raise UsageError(f"the table's big_delta is {big[0]:g}. Give both times in seconds.")
    return Timing(float(small[0]), float(big[0]))
