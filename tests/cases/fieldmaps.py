"""A distorted head, and field maps of it."""

import json
from dataclasses import replace

import nibabel as nib
import numpy as np
from scipy.spatial.transform import Rotation

from hydiprep.numerics.grid import Grid
from hydiprep.simulate import Phantom, head, scan, true_maps
from hydiprep.simulate.schemes import shelled
from tests.support import add_run, beside, rms

HEAD = Phantom(shelled([1000], [12], 2), (3, 3, 3), (62, 78, 30), noise=20, distortion=2.5)
TRUTH = true_maps(HEAD)
FEW = ("--models", "tensor", "--streamlines", 0, "--species", "phantom")
ONLY_FIELDS = (*FEW, "--ignore", "motion", "denoise", "gibbs")


def add_map(bids, name, values, affine, datatype="fmap", **fields):
    folders = [part for part in name.split("_") if part.startswith(("sub-", "ses-"))]
    path = bids.joinpath(*folders, datatype, f"{name}.nii.gz")
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(values.astype("f"), affine), path)
    beside(path, ".json").write_text(json.dumps(fields))
    return path


def add_head(bids, name, phantom=HEAD, **fields):
    direction = {"PhaseEncodingDirection": "j-" if phantom.reverse_phase else "j"}
    fields = direction | {"TotalReadoutTime": 0.05} | fields
    return add_run(
        bids, name, scan(phantom).series, phantom.gradients, phantom.grid.affine, **fields
    )


def b0_error(b0):
    return rms((b0 - scan(replace(HEAD, distortion=0, noise=0)).series[..., 0])[TRUTH["mask"]])


def gradient_echo(rng):
    """Return the magnitude, the field and the grid of a map with the head moved by 3 mm and 2°."""
    turn = Rotation.from_euler("xz", (8, 5), degrees=True).as_matrix() * [3.4, 3.4, 4]
    grid = Grid((64, 70, 44), nib.affines.from_matvec(turn, head.CENTRE - turn @ [32, 35, 22]))
    motion = nib.affines.from_matvec(
        Rotation.from_euler("y", 2, degrees=True).as_matrix(), [1, 2, -2]
    )
    points = nib.affines.apply_affine(motion, grid.points().reshape(3, -1).T).T.astype("f")
    magnitude = (
        [850, 1000, 450, 1200] @ head.tissue_shares(points, (3.4, 3.4, 4)) * (1 + points[0] / 300)
    )
    field = head.off_resonance(points) * HEAD.distortion / 0.05
    return magnitude.reshape(grid.shape), field.reshape(grid.shape), grid


def add_gradient_echo(bids, subject, form, rng, sign=1):
    (magnitude, field, grid), times = gradient_echo(rng), (0.005, 0.02)
    shared = 0.05 * grid.points()[0] + 1
    first, second = (
        magnitude * np.exp(1j * (sign * 2 * np.pi * field * time + shared))
        + rng.normal(0, 20, (*grid.shape, 2)) @ [1, 1j]
        for time in times
    )
    link = {"IntendedFor": f"dwi/{subject}_dwi.nii.gz"}

    def add(suffix, values, **fields):
        add_map(bids, f"{subject}_{suffix}", values, grid.affine, **fields)

    add("magnitude" + "1" * form.startswith("phase"), np.abs(first))
    if form == "phasediff":
        values = np.rint(np.angle(second * first.conj()) * 4096 / np.pi)
        add("phasediff", values, EchoTime1=times[0], EchoTime2=times[1], **link)
    elif form == "phases":
        for number, (echo, time) in enumerate(zip((first, second), times, strict=True), start=1):
            add(
                f"phase{number}",
                np.floor((np.angle(echo) / np.pi + 1) * 2048),
                EchoTime=time,
                **link,
            )
    else:
        scale = {"Hz": 1, "rad/s": 2 * np.pi, "T": 1 / 42.577e6}[form]
        add("fieldmap", sign * field * scale * (magnitude > 200), Units=form, **link)


# The form of the map, the order of the phantom's axes, and whether its encoding is reversed.
ECHOES = {
    "j": ("phasediff", (0, 1, 2), False),
    "j-": ("phases", (0, 1, 2), True),
    "i": ("Hz", (1, 0, 2), False),
    "i-": ("rad/s", (1, 0, 2), True),
    "k": ("T", (0, 2, 1), False),
    "k-": ("phasediff", (0, 2, 1), True),
}
