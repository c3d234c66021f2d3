"""Low-rank patches, against NumPy's SVD."""

import numpy as np
import pytest

from hydiprep.numerics import chi
from hydiprep.preproc.noise.low_rank import denoise_patch


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
@pytest.mark.parametrize(
    ("voxels", "volumes", "rank"), [(216, 102, 6), (125, 30, 0), (70, 102, 3), (512, 288, 40)]
)
def test_a_denoised_patch_is_numpys_truncated_svd(rng, voxels, volumes, rank, unit):
    # Equal singular values are the hard case for inverse iteration.
    left, right = (np.linalg.qr(rng.normal(size=(n, rank)))[0] for n in (voxels, volumes))
    noisy = 50 + 400 * left @ right.T + rng.normal(size=(voxels, volumes))
    gaussian = chi.variance_table(chi.GAUSSIAN)
    clean, found, sigma = denoise_patch(np.float32(unit * noisy), 0.0, 1.0, gaussian)
    assert rank <= found <= rank + 2
    assert sigma / unit == pytest.approx(1, rel=0.04)
    u, s, vt = np.linalg.svd(noisy - noisy.mean(axis=0), full_matrices=False)
    theirs = (u * s)[:, :found] @ vt[:found] + noisy.mean(axis=0)
    np.testing.assert_allclose(clean / unit, theirs, atol=0.02)


@pytest.mark.parametrize("rank", [0, 1, 4])
def test_a_patch_without_noise_is_left_as_it_is(rng, rank):
    patch = np.float32(100 + 10 * rng.normal(size=(125, rank)) @ rng.normal(size=(rank, 60)))
    patch[:, 7] = 0
    clean, _, sigma = denoise_patch(patch, 0.0, 1.0, chi.variance_table(chi.RICIAN))
    np.testing.assert_allclose(clean, patch, atol=0.01)
    assert sigma < 0.01
