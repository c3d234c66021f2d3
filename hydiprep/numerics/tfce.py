"""Threshold-free cluster enhancement (Smith and Nichols 2009), on any set of voxels.

The integral over thresholds is exact. Voxels join their clusters from the highest down, so that a
cluster's extent is constant between one joining and the next.
"""

import numpy as np

from hydiprep.numerics.kernels import helper, kernel


class Enhancer:
    """TFCE of values at ``mask``'s voxels: extent × height², 26 neighbours, as suits a skeleton."""

    def __init__(self, mask: np.ndarray) -> None:
        numbers = np.full(np.add(mask.shape, 2), -1, np.int32)
        voxels = np.argwhere(mask) + 1
        numbers[tuple(voxels.T)] = np.arange(len(voxels))
        steps = [np.subtract(step, 1) for step in np.ndindex(3, 3, 3) if step != (1, 1, 1)]
        around = np.column_stack([numbers[tuple((voxels + step).T)] for step in steps])
        self._neighbours = around[around >= 0].astype(np.uint32)
        self._starts = np.append(0, np.cumsum(np.sum(around >= 0, axis=1))).astype(np.uint32)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return each voxel's score, which is never negative. The two signs cluster apart."""
        values = np.ascontiguousarray(values, np.float32)
        # Sorting plain integers, with the voxel in their lower half, is quicker than argsort.
        keys = np.abs(values).view(np.uint32).astype(np.uint64) << np.uint64(32)
        keys |= np.arange(len(values), dtype=np.uint64)
        keys.sort()
        scores = np.zeros(len(values))
        _enhance(values, keys[::-1].astype(np.uint32), self._starts, self._neighbours, scores)
        return scores


@helper
def _root(links: np.ndarray, voxel: int) -> int:
    while links[voxel] != voxel:
        links[voxel] = links[links[voxel]]
        voxel = links[voxel]
    return voxel


@kernel
def _enhance(
    values: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    neighbours: np.ndarray,
    scores: np.ndarray,
) -> None:
    links = np.arange(len(values)).astype(np.uint32)
    # The last voxel to have joined each cluster; and the next one to join after each voxel.
    latest, following = links.copy(), links.copy()
    sizes = np.ones(len(values), np.uint32)
    sides = np.zeros(len(values), np.int8)  # zero until a voxel has joined
    alike = np.empty(26, np.uint32)
    for voxel in order:
        side, count = 1 if values[voxel] > 0 else -1, 0
        for edge in range(starts[voxel], starts[voxel + 1]):
            alike[count] = neighbours[edge]
            count += sides[neighbours[edge]] == side
        own = voxel
        for k in range(count):
            other = _root(links, alike[k])
            if other != own:
                following[latest[other]] = voxel
                if sizes[other] >= sizes[own]:
                    own, other = other, own
                links[other] = own
                sizes[own] += sizes[other]
        latest[own], sides[voxel], scores[voxel] = voxel, side, sizes[own]
    for voxel in order[::-1]:
        below, height = following[voxel], abs(np.float64(values[voxel]))
        if below == voxel:
            scores[voxel] *= height**3 / 3
        else:
            rise = height**3 - abs(np.float64(values[below])) ** 3
            scores[voxel] = scores[below] + scores[voxel] * rise / 3
