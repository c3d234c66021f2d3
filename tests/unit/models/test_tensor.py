"""tensor."""

from dataclasses import replace

import numpy as np
import pytest
from dipy.reconst.dti import TensorModel

from hydiprep.acquisition import read_gradients
from hydiprep.io.images import Image
from hydiprep.models import fit_tensor
from hydiprep.simulate.schemes import hydi
from hydiprep.simulate.tissues import WM, Tissue, random_axes
from tests.figures import figure
from tests.support import angle, dipy_table


@pytest.mark.parametrize("desc", ["inner", "all"])
def test_a_gaussian_gives_its_tensor_from_exact_b_values(rng, desc):
    gradients = replace(hydi(), bvals=hydi().bvals * rng.uniform(0.98, 1.02, 102))
    axes = random_axes(50, rng)
    maps = fit_tensor(Tissue(900, ((1, 1.7e-3, 0.3e-3),)).signal(gradients, axes), gradients)
    for param, truth in (
        ("ad", 1.7e-3),
        ("rd", 0.3e-3),
        ("md", 2.3e-3 / 3),
        ("fa", 1.4 / np.sqrt(3.07)),
    ):
        np.testing.assert_allclose(maps[f"{param}_{desc}"], truth, rtol=1e-4)
    assert angle(maps[f"v1_{desc}"], axes).max() < 0.01
    np.testing.assert_allclose(
        maps[f"diffusivity_{desc}"][:, 4], 1.4e-3 * axes[:, 0] * axes[:, 2], atol=1e-7
    )
    np.testing.assert_allclose(
        maps[f"colorfa_{desc}"], np.abs(axes) * 1.4 / np.sqrt(3.07), atol=1e-3
    )
    assert maps[f"rms_{desc}"].max() < 1e-4


def test_the_inner_residual_is_over_all_volumes(rng):
    gradients = hydi()
    signal = WM.signal(gradients, random_axes(20, rng))
    inner = gradients.bvals <= 1500
    fit = TensorModel(dipy_table(gradients.select(inner)), return_S0_hat=True).fit(signal[:, inner])
    residual = (signal - fit.predict(dipy_table(gradients), S0=fit.S0_hat)) / WM.s0
    np.testing.assert_allclose(
        fit_tensor(signal, gradients)["rms_inner"], np.sqrt(np.mean(residual**2, axis=1)), rtol=1e-3
    )


@pytest.mark.parametrize(
    ("desc", "method", "bmax"), [("inner", "WLS", 1500), ("all", "NLLS", np.inf)]
)
def test_tensor_agrees_with_dipy_on_a_real_brain(real_data, desc, method, bmax):
    stem = real_data / "multishell/sub-01/dwi/sub-01_dwi"
    gradients = read_gradients(f"{stem}.bval", f"{stem}.bvec", f"{stem}.nii.gz")
    mask = Image(next((real_data / "multishell/derivatives").rglob("*_mask.nii.gz"))).read() > 0
    signal, used = Image(f"{stem}.nii.gz").read()[mask][::4], gradients.bvals <= bmax
    theirs = TensorModel(dipy_table(gradients.select(used)), fit_method=method).fit(signal[:, used])
    ours = fit_tensor(signal, gradients)
    assert figure("FA difference", np.median(np.abs(ours[f"fa_{desc}"] - theirs.fa))) < 0.005
    assert np.median(np.abs(ours[f"md_{desc}"] / theirs.md - 1)) < 0.005
