"""The removal of Gibbs ringing."""

import numpy as np
import pytest
from dipy.denoise.gibbs import gibbs_removal
from scipy import ndimage

from hydiprep import preproc
from tests.support import rms


@pytest.mark.parametrize("width", [1, 2, 3, 20])
def test_a_flat_slice_of_any_width_has_no_ringing(width):
    flat = np.full((width, 20, 2, 1), 100.0)
    np.testing.assert_allclose(preproc.remove_ringing(flat, slice_axis=-1), flat, atol=1e-3)


@pytest.mark.parametrize(("shape", "axis"), [((48, 48), 2), ((45, 62), 0)])
def test_ringing_goes_as_it_does_in_dipy(shape, axis):
    x, y = np.meshgrid(*(np.fft.fftfreq(9 * n) for n in shape), indexing="ij")
    fine = (np.hypot(x / 0.37, y / 0.3) < 1) - 0.6 * (np.hypot(x - 0.05, y) < 0.13)
    kept = np.ix_(*(np.rint(np.fft.fftfreq(n) * n).astype(int) for n in shape))
    ringing, truth = np.fft.ifft2(np.fft.fft2(fine)[kept]).real / 81, fine[::9, ::9]
    flat = ndimage.maximum_filter(truth, 3, mode="wrap") == ndimage.minimum_filter(
        truth, 3, mode="wrap"
    )
    ours = preproc.remove_ringing(np.expand_dims(ringing, axis)[..., None], axis).squeeze()
    assert rms((ours - truth)[flat]) < 0.5 * rms((ringing - truth)[flat])
    assert rms(ours - truth) < 1.03 * rms(gibbs_removal(ringing, inplace=False) - truth)
