"""Scanning the simulated head. The anatomy moves and distorts first; noise comes last."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from hydiprep.acquisition import Gradients
from hydiprep.numerics.blocks import parallel_map
from hydiprep.numerics.grid import Grid, transform_points
from hydiprep.simulate import head, schemes
from hydiprep.simulate.individual import HeadShape, Lesion
from hydiprep.simulate.receiver import Receiver, cut_off_in_k_space
from hydiprep.simulate.tissues import CSF, GM, PAPER_NOISE, WM, Tissue

READOUT_TIME = 0.05  # seconds; it turns the distortion in voxels into a field in Hz
# The `Phantom.scale` and `Phantom.slowdown` of a fixed mouse brain.
MOUSE_SCALE, EX_VIVO_SLOWDOWN = 0.07, 4.0
_SCALP = Tissue(300, ((1.0, 1.8e-3, 1.8e-3),))
_RINGING_DETAIL = 3  # how much finer the image is that a ringing slice is cut off from


@dataclass(frozen=True, eq=False)
class Phantom:
    """A head, a protocol and the artefacts to simulate. Phase encoding runs along the second axis.

    Parameters
    ----------
    gradients : Gradients
        By default, the scheme of Wu and Alexander 2007.
    voxel_size : tuple of three floats
        In mm.
    shape : tuple of three ints, optional
        In voxels. By default the image holds the whole head.
    noise : float
        σ of one channel, in the units of the tissues' S0, which is 742 in the default white matter.
    scale : float
        The head's size over that of an adult human.
    slowdown : float
        Every diffusivity is divided by this.
    wm_slowdown : float
        Those of white matter are divided by this too.
    gain : float
        A factor on the whole image, signal and noise.
    motion : float
        The largest excursion along each axis in mm (times ``scale``), and about each in degrees.
    eddy : float
        The eddy currents' scale and shear at the strongest gradient, as a share such as 0.02.
    dropouts : int
        The number of weighted volumes in which one slice loses 70% of its signal.
    distortion : float
        The displacement at the peak of the off-resonance field, in voxels.
    reverse_phase : bool
        Whether phase encoding is ``j-`` and not ``j``.
    seed : int
        Of the noise, the motion and the dropouts.
    receiver : Receiver
        The coil, the kind of noise and the reconstruction.
    grey, white : Tissue
        What grey and white matter are made of. By default, the tissues of the 2007 paper.
    head_shape : HeadShape
        By default, the template's.
    lesion : Lesion
        By default, there is none.

    Examples
    --------
    >>> phantom = Phantom(voxel_size=(4.0, 4.0, 4.0), slowdown=2)
    >>> phantom.grid.shape  # the head takes 172 × 208 × 172 mm
    (43, 52, 43)
    >>> round(phantom.tissues[2].md, 4)  # CSF, at half of its usual 0.003 mm²/s
    0.0015
    """

    gradients: Gradients = field(default_factory=schemes.hydi)
    voxel_size: tuple[float, float, float] = (2.0, 2.0, 3.0)
    shape: tuple[int, int, int] | None = None
    noise: float = PAPER_NOISE
    scale: float = 1.0
    slowdown: float = 1.0
    wm_slowdown: float = 1.0
    gain: float = 1.0
    motion: float = 0.0
    eddy: float = 0.0
    dropouts: int = 0
    distortion: float = 0.0
    reverse_phase: bool = False
    seed: int = 0
    receiver: Receiver = field(default_factory=Receiver)
    grey: Tissue = GM
    white: Tissue = WM
    head_shape: HeadShape = field(default_factory=HeadShape)
    lesion: Lesion = field(default_factory=Lesion)

    @property
    def grid(self) -> Grid:
        """The image's grid, with axes that point left, forwards and up."""
        size = np.array(self.voxel_size)
        shape = np.array(self.shape or np.ceil(head.EXTENT * self.scale / size), int)
        affine = np.diag([*size * [-1, 1, 1], 1])
        centre = head.CENTRE
        if shape[2] * size[2] < 120 * self.scale:  # a slab is centred higher up, on the cerebrum
            centre = centre + np.array([0, 0, 14])
        affine[:3, 3] = centre * self.scale - affine[:3, :3] @ (shape - 1) / 2
        return Grid(tuple(shape.tolist()), affine)

    @property
    def tissues(self) -> list[Tissue]:
        """GM, WM, CSF and scalp, with their diffusivities slowed."""
        wm = self.white.slowed(self.wm_slowdown)
        return [tissue.slowed(self.slowdown) for tissue in (self.grey, wm, CSF, _SCALP)]

    @cached_property
    def lesion_tissue(self) -> Tissue:
        """What white matter is made of inside the lesion."""
        return self.lesion.tissue(self.tissues[1], self.gradients.b_max)

    @property
    def sigma(self) -> np.ndarray:
        """The noise of one channel in each voxel, before ``gain``."""
        return self.noise * self.receiver.noise_at(self.grid.points() / self.scale)

    def shares(self, points: np.ndarray) -> np.ndarray:
        """Return 4 × n: the shares of GM, WM, CSF and scalp in voxels at (3, n) world mm."""
        return head.tissue_shares(
            self.in_template(points), tuple(v / self.scale for v in self.voxel_size)
        )

    def in_template(self, points: np.ndarray) -> np.ndarray:
        """Return where (3, n) world mm of the still head lie in the template."""
        return self.head_shape.in_template(points / self.scale)

    def bundles(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the bundles' shares of white matter (4 × n) and axes (4 × 3 × n) at world mm."""
        shares, axes = head.bundles(self.in_template(points))
        return shares, self.head_shape.turn(axes, points / self.scale)


class Scan(NamedTuple):
    """A simulated series, and what was done to each volume. It is complex if the receiver's is."""

    series: np.ndarray
    matrices: np.ndarray  # in world mm, from the still head to each volume, with eddy currents
    dropped: np.ndarray  # volumes × slices


def scan(phantom: Phantom) -> Scan:
    """Simulate the series that a scanner would give of a phantom.

    Parameters
    ----------
    phantom : Phantom
        The same phantom always gives the same series.

    Returns
    -------
    Scan
        ``series`` (x, y, z, volumes) lies on ``phantom.grid``. It is float32, or complex64 if the
        receiver stores complex values. ``matrices`` (volumes, 4, 4) take world mm of the still
        head to each volume, linear eddy currents included. ``dropped`` (volumes, slices) is True
        where a slice lost signal.
    """
    rng = np.random.default_rng(phantom.seed)
    gradients, grid = phantom.gradients, phantom.grid
    turns, matrices = _trajectory(phantom, rng)
    dropped = np.zeros((len(gradients), grid.shape[2]), bool)
    damaged = rng.choice(np.flatnonzero(~gradients.is_b0), phantom.dropouts, replace=False)
    dropped[
        damaged, rng.integers(int(0.35 * grid.shape[2]), int(0.7 * grid.shape[2]) + 1, len(damaged))
    ] = True
    receiver, sigma = phantom.receiver, phantom.sigma
    rendered, points = _rendering(phantom)
    coil = receiver.gain_at(grid.points() / phantom.scale)
    still = _View(rendered, points.reshape(3, -1), np.eye(4))
    dtype = np.complex64 if receiver.parts == "complex" else np.float32
    series = np.empty((*grid.shape, len(gradients)), dtype, order="F")
    generators = rng.spawn(len(gradients))

    def acquire(k: int) -> None:
        moves, b = phantom.motion or phantom.eddy, gradients.bvals[k]
        view = _View(rendered, points.reshape(3, -1), matrices[k]) if moves else still
        signal = view.signal(b, turns[k].T @ gradients.bvecs[k]).reshape(points.shape[1:])
        if receiver.ringing:
            signal = cut_off_in_k_space(signal, _RINGING_DETAIL)
        signal[:, :, dropped[k]] *= 0.3
        series[..., k] = phantom.gain * receiver.record(signal * coil, sigma, b, generators[k])

    parallel_map(acquire, range(len(gradients)))
    return Scan(series, matrices, dropped)


def _rendering(phantom: Phantom) -> tuple[Phantom, np.ndarray]:
    """Return the phantom whose voxels are worked out, and their positions as (3, x, y, z)."""
    if not phantom.receiver.ringing:
        return phantom, phantom.grid.points()
    detail, (x, y, z) = _RINGING_DETAIL, phantom.voxel_size
    steps = np.array([detail, detail, 1])
    fine = Grid(tuple(phantom.grid.shape * steps), phantom.grid.affine / [*steps, 1])
    finer = replace(
        phantom, voxel_size=(x / detail, y / detail, z), distortion=phantom.distortion * detail
    )
    return finer, fine.points()


def _trajectory(phantom: Phantom, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return each volume's rotation and whole matrix. The head both drifts and jerks."""
    gradients = phantom.gradients
    path = np.cumsum(rng.normal(size=(len(gradients), 6)), axis=0)
    path += 2 * rng.normal(size=path.shape)
    path -= path[np.argmax(gradients.is_b0)].copy()
    path *= phantom.motion / np.maximum(np.abs(path).max(axis=0), 1e-9)
    turns = Rotation.from_rotvec(path[:, 3:], degrees=True).as_matrix()
    # The same coils serve every scan, so the eddy currents do not follow the seed.
    coupling = np.array([[1.0, 0.2, -0.1, 15], [-0.2, 0.9, 0.1, -25], [0.1, -0.2, 0.8, 20]])
    strengths = np.sqrt(gradients.bvals / max(gradients.bvals.max(), 1))[:, None] * gradients.bvecs
    eddy, rigid, centring = np.tile(np.eye(4), (3, len(gradients), 1, 1))
    eddy[:, 1] += (
        _polarity(phantom) * phantom.eddy * strengths @ coupling * [1, 1, 1, phantom.scale]
    )
    rigid[:, :3, :3], rigid[:, :3, 3] = turns, path[:, :3] * phantom.scale
    centring[:, :3, 3] = head.CENTRE * phantom.scale
    return turns, centring @ eddy @ rigid @ np.linalg.inv(centring)


def _polarity(phantom: Phantom) -> int:
    return -1 if phantom.reverse_phase else 1


class _View:
    """The tissues that lie in each voxel while the head holds one position."""

    def __init__(self, phantom: Phantom, voxels: np.ndarray, matrix: np.ndarray) -> None:
        inverse = np.linalg.inv(matrix)
        points = transform_points(inverse, voxels)
        stretch = np.full(points.shape[1], np.linalg.det(matrix), np.float32)
        if phantom.distortion:
            peak = _polarity(phantom) * phantom.distortion * phantom.voxel_size[1]
            along = np.array([[0], [1], [0]], np.float32)
            for _ in range(8):
                shift = peak * head.off_resonance(points / phantom.scale)
                points = transform_points(inverse, voxels - along * shift)
            ahead, behind = (
                head.off_resonance(points / phantom.scale + along * d) for d in (0.5, -0.5)
            )
            stretch += peak * (ahead - behind) / phantom.scale
        self._shares = phantom.shares(points) / stretch
        self._white = np.flatnonzero(self._shares[1])
        self._bundles = phantom.bundles(points[:, self._white])
        self._tissues, self._lesion_tissue = phantom.tissues, phantom.lesion_tissue
        self._lesion = phantom.lesion.share(phantom.in_template(points[:, self._white]))

    def signal(self, b: float, direction: np.ndarray) -> np.ndarray:
        levels = [tissue.s0 * tissue.attenuation(b, 0.0) for tissue in self._tissues]
        signal = np.array([levels[0], 0, *levels[2:]], np.float32) @ self._shares
        shares, axes = self._bundles
        wm = self._tissues[1]
        cosines = direction.astype(np.float32) @ axes
        attenuation, ill = wm.attenuation(float(b), cosines), np.flatnonzero(self._lesion)
        if len(ill):
            changed = self._lesion_tissue.attenuation(float(b), cosines[:, ill])
            attenuation[:, ill] += self._lesion[ill] * (changed - attenuation[:, ill])
        fibres = np.sum(shares * attenuation, axis=0)
        signal[self._white] += wm.s0 * self._shares[1, self._white] * fibres
        return signal
