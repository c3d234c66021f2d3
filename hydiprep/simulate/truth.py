"""The maps that a perfect analysis of a phantom would give."""

import numpy as np

from hydiprep.simulate import head
from hydiprep.simulate.scanner import READOUT_TIME, Phantom


def true_maps(phantom: Phantom) -> dict[str, np.ndarray]:
    """Return the true maps of a phantom's still and undistorted head.

    Parameters
    ----------
    phantom : Phantom

    Returns
    -------
    dict of ndarray
        On ``phantom.grid``, and of shape (x, y, z) unless another is given.

        - ``mask``: True where a voxel is at least half brain.
        - ``dseg``: 1 for GM, 2 for WM and 3 for CSF, by the largest share; 0 outside the mask.
        - ``probseg`` (x, y, z, 3): the shares of GM, WM and CSF.
        - ``po``: Po out to the highest b, with no unit.
        - ``md``: the mean diffusivity, in mm²/s.
        - ``bundles`` (x, y, z, 4): the voxel's shares of callosal, corticospinal, longitudinal and
          radial fibres.
        - ``peaks`` (x, y, z, 9): the world axes of the three largest, as long as their shares.
        - ``fieldmap``: the off-resonance field, in Hz.
        - ``noise``: σ of one channel, in the image's units.
        - ``gain``: the coil's gain, with no unit.
        - ``lesion``, if there is one: its share of the voxel.
    """
    grid = phantom.grid
    points = grid.points().reshape(3, -1)
    shares = phantom.shares(points)[:3]
    mask = shares.sum(axis=0) >= 0.5
    tissues = [*phantom.tissues[:3], phantom.lesion_tissue]
    ill = shares[1] * phantom.lesion.share(phantom.in_template(points))
    spins = np.array([shares[0], shares[1] - ill, shares[2], ill]) * [[own.s0] for own in tissues]
    spins /= np.maximum(spins.sum(axis=0), 1e-9)
    in_bundle, axes = phantom.bundles(points)
    in_bundle *= shares[1]
    strongest = np.argsort(-in_bundle, axis=0, kind="stable")[:3, None]
    maps = {
        "mask": mask,
        "dseg": (mask * (shares.argmax(axis=0) + 1)).astype(np.uint8),
        "probseg": mask * shares,
        "po": mask * ([tissue.po(phantom.gradients.b_max) for tissue in tissues] @ spins),
        "md": mask * ([tissue.md for tissue in tissues] @ spins),
        "bundles": in_bundle,
        "peaks": np.take_along_axis(axes * in_bundle[:, None], strongest, 0).reshape(9, -1),
        "fieldmap": head.off_resonance(points / phantom.scale) * phantom.distortion / READOUT_TIME,
        "noise": phantom.gain * phantom.sigma.ravel(),
        "gain": phantom.receiver.gain_at(points / phantom.scale),
    }
    if phantom.lesion.po_fall:
        maps["lesion"] = ill
    return {name: values.T.reshape(grid.shape + values.shape[:-1]) for name, values in maps.items()}
