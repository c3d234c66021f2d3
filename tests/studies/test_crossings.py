"""csd beside MRtrix3 on the same signals: unequal and faint crossings, and fans that are none."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from hydiprep.models import fit_csd
from hydiprep.models.floor import floor_treatment
from hydiprep.models.orientation.responses import TissueSample
from hydiprep.simulate.schemes import SCHEMES
from hydiprep.simulate.tissues import (
    CSF,
    FIBRE,
    GM,
    PAPER_NOISE,
    STICK_WM,
    WM,
    add_noise,
    crossing_axes,
    random_axes,
)
from hydiprep.validation.scoring import count_peaks, resolved
from tests.cases.crossings import N
from tests.commands import call
from tests.figures import figure

CROSSINGS = (45, 0.5), (45, 0.7), (60, 0.5), (60, 0.7), (90, 0.7)  # degrees, and the larger share
CONDITIONS = {
    "hydi, sharp fibres": ("hydi", FIBRE, FIBRE.s0 / 30),
    "hydi, sticks": ("hydi", STICK_WM, PAPER_NOISE),
    "hydi, reference WM": ("hydi", WM, PAPER_NOISE),
    "hcp, reference WM": ("hcp", WM, WM.s0 / 30),
    "ukb, sticks": ("ukb", STICK_WM, STICK_WM.s0 / 30),
}


def crossing(tissue, gradients, degrees, share, rng):
    axes = crossing_axes(N, degrees, rng)
    first, second = (tissue.signal(gradients, axis) for axis in axes)
    return share * first + (1 - share) * second, axes


def fan(tissue, gradients, degrees, rng):
    middle, side = crossing_axes(N, 90, rng)
    turns = np.radians(degrees) * (np.arange(12) - 5.5) / 12
    return np.mean(
        [tissue.signal(gradients, np.cos(t) * middle + np.sin(t) * side) for t in turns], axis=0
    )


def mrtrix3_peaks(signal, count, gradients, folder):
    """Its responses are of the voxels that ours are, with the floor that it leaves in the data."""
    responses = TissueSample(signal, gradients, None, floor_treatment("none", gradients))
    image = signal[:count].reshape(-1, 20, 20, len(gradients)).astype(np.float32)
    nib.save(nib.Nifti1Image(image, np.eye(4)), folder / "dwi.nii")
    np.savetxt(folder / "table.b", np.column_stack([gradients.bvecs, gradients.bvals]))
    pairs = []
    for name, response in vars(responses.responses(8)).items():
        legendre = response.reshape(len(response), -1)
        scale = np.sqrt(4 * np.pi / (4 * np.arange(legendre.shape[1]) + 1))
        np.savetxt(folder / f"{name}.txt", legendre * scale)
        pairs += [f"{name}.txt", f"{name}.nii"]
    call("dwi2fod", "msmt_csd", "dwi.nii", *pairs, "-grad", "table.b", cwd=folder)
    call("sh2peaks", "fibre.nii", "peaks.nii", cwd=folder)
    return np.nan_to_num(nib.load(folder / "peaks.nii").get_fdata().reshape(count, 9))


@pytest.mark.parametrize(("scheme", "tissue", "sigma"), CONDITIONS.values(), ids=CONDITIONS)
def test_crossings_and_fans_beside_mrtrix3(rng, tmp_path, scheme, tissue, sigma):
    gradients = SCHEMES[scheme]()
    crossed, axes = zip(*(crossing(tissue, gradients, *c, rng) for c in CROSSINGS), strict=True)
    cone = replace(tissue, kappa=4).signal(gradients, random_axes(N, rng))
    scored = [*crossed, *(fan(tissue, gradients, width, rng) for width in (0, 40, 60)), cone]
    rest = [
        t.signal(gradients, random_axes(k * N, rng)) for t, k in ((tissue, 2), (GM, 8), (CSF, 2))
    ]
    signal, count = add_noise(np.vstack(scored + rest), sigma, rng), N * len(scored)

    def score(who, peaks):
        blocks = peaks[:count].reshape(-1, N, 9)
        found = [resolved(*pair).mean() for pair in zip(blocks, axes, strict=False)]
        split = [np.mean(count_peaks(block) > 1) for block in blocks[len(axes) :]]
        return figure(f"{who} finds", np.array(found)), figure("and splits", np.array(split))

    found, split = score("csd", fit_csd(signal, gradients, noise=sigma)["peaks"])
    peer_found, peer_split = score("MRtrix3", mrtrix3_peaks(signal, count, gradients, tmp_path))
    # The peer was given what it needs: it finds the easiest crossing, and one bundle as one.
    assert peer_found[2] > 0.3 and peer_split[0] < 0.1
    assert (found > peer_found - 0.03).all()
    assert found[4] > (0.45 if scheme == "hydi" and tissue is WM else 0.85)
    assert (split < [0.05, 0.12, 0.33, 0.62]).all()


@pytest.mark.parametrize(("scheme", "tissue", "sigma"), CONDITIONS.values(), ids=CONDITIONS)
def test_third_peaks_beside_mrtrix3(rng, tmp_path, scheme, tissue, sigma):
    gradients, axes = SCHEMES[scheme](), crossing_axes(N, 90, rng)
    two = np.mean([replace(tissue, kappa=8).signal(gradients, axis) for axis in axes], axis=0)
    three = np.mean([tissue.signal(gradients, axis) for axis in (*axes, np.cross(*axes))], axis=0)
    rest = [
        t.signal(gradients, random_axes(k * N, rng)) for t, k in ((tissue, 2), (GM, 8), (CSF, 2))
    ]
    signal = add_noise(np.vstack([two, three, *rest]), sigma, rng)
    ours = fit_csd(signal, gradients, noise=sigma)["peaks"][: 2 * N]
    (false, true), (peer_false, peer_true) = (
        figure(f"{who}: false, true", np.mean(count_peaks(peaks).reshape(2, N) == 3, axis=1))
        for who, peaks in (
            ("csd", ours),
            ("MRtrix3", mrtrix3_peaks(signal, 2 * N, gradients, tmp_path)),
        )
    )
    assert false < min(0.1, peer_false + 0.02) and true > peer_true - 0.1
