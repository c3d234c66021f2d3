"""A head to scan: the ICBM template's tissues, threaded with bundles. Positions are MNI mm."""

from functools import cache, lru_cache

import numpy as np
from scipy import ndimage

from hydiprep.anatomy.registration.icbm import tissue_probabilities

CENTRE = np.array([0.0, -18.0, 10.0])  # of the field of view, and of the head's rotations
EXTENT = np.array([172.0, 208.0, 172.0])  # mm: the default field of view
BUNDLES = ("callosal", "corticospinal", "longitudinal", "radial")


@cache
def _labels() -> np.ndarray:
    """Return 1 GM, 2 WM, 3 CSF, and 4 for a scalp that lies 8 to 12 mm outside the brain."""
    tissues = tissue_probabilities()[1]
    brain = tissues.sum(axis=3) > 0
    labels = np.where(brain, tissues.argmax(axis=3) + 1, 0).astype(np.uint8)
    distance = 2 * ndimage.distance_transform_edt(~brain[::2, ::2, ::2])
    scalp = np.kron((distance > 8) & (distance <= 12), np.ones((2, 2, 2), bool))
    labels[scalp[tuple(slice(n) for n in labels.shape)]] = 4
    return labels


@lru_cache(maxsize=1)
def _averaged(voxel_size: tuple[float, ...]) -> list[np.ndarray]:
    """Return each tissue's share of a voxel of this size, centred on each template voxel."""
    shares = []
    for label in range(1, 5):
        share = (_labels() == label).astype(np.float32)
        for axis, width in enumerate(voxel_size):
            reach = int(np.ceil(width / 2))
            box = np.clip(width / 2 + 0.5 - np.abs(np.arange(-reach, reach + 1)), 0, 1)
            share = ndimage.convolve1d(share, box / box.sum(), axis)
        shares.append(share)
    return shares


def tissue_shares(points: np.ndarray, voxel_size: tuple[float, ...]) -> np.ndarray:
    """Return 4 × points: GM, WM, CSF and scalp."""
    voxels = tissue_probabilities()[0].voxels_at(points)
    return np.array(
        [ndimage.map_coordinates(share, voxels, order=1) for share in _averaged(voxel_size)]
    )


def bundles(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each bundle's share of white matter (4 × points) and its axis (4 × 3 × points).

    The callosal sheet crosses the corticospinal tract at about x = ±25, y = −20, z = 30, and
    the longitudinal bundle further out. Radial fibres fill the rest.
    """
    x, y, z = points
    zero, one = np.zeros_like(x), np.ones_like(x)

    def within(value: np.ndarray, low: float, high: float) -> np.ndarray:
        return np.clip(np.minimum(value - low, high - value) / 2 + 0.5, 0, 1)

    sheet = within(z - 0.003 * x**2, 21, 37) * within(y, -45, 20) * within(x, -55, 55)
    named = np.array(
        [
            np.maximum(sheet, within(x, -12, 12) * within(z, -4, 37)),
            within(np.abs(x), 18, 32) * within(y, -32, -6),
            within(np.abs(x), 35, 44) * within(z, 22, 38) * within(y, -55, 20),
        ]
    )
    shares = np.vstack([named, 1 - named.max(axis=0)])
    radial = points - CENTRE[:, None].astype(np.float32) + 1e-3
    axes = np.array([(one, zero, 0.006 * x), (zero, zero, one), (zero, one, zero), radial])
    return shares / shares.sum(axis=0), axes / np.linalg.norm(axes, axis=1, keepdims=True)


def off_resonance(points: np.ndarray) -> np.ndarray:
    """Return a field with a peak of one over the frontal sinus, and a dip over each ear."""
    sources = ((1.0, (0, 52, 0), 26), (-0.5, (58, -18, -12), 22), (-0.5, (-58, -18, -12), 22))
    return np.sum(
        [
            height
            * np.exp(
                -np.sum((points.T - np.array(where, np.float32)) ** 2, axis=1) / (2 * width**2)
            )
            for height, where, width in sources
        ],
        axis=0,
    )
