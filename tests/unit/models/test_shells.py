"""shells."""

import numpy as np

from hydiprep.models import fit_shells
from hydiprep.simulate.schemes import hydi
from hydiprep.simulate.tissues import PAPER_NOISE, WM, add_noise, random_axes


def test_shell_means_and_slopes(rng):
    gradients = hydi()
    signal = add_noise(WM.signal(gradients, random_axes(5, rng)), PAPER_NOISE, rng).astype(float)
    bvals, maps = np.unique(gradients.bvals), fit_shells(signal, gradients)
    for desc, mean in (
        ("arithmetic", lambda s: s.mean(axis=1)),
        ("geometric", lambda s: s.prod(axis=1) ** (1 / s.shape[1])),
    ):
        means = np.array([mean(signal[:, gradients.bvals == b]) for b in bvals])
        slopes = [-np.polyfit(bvals[k : k + 3], np.log(means[k : k + 3]), 1)[0] for k in range(4)]
        np.testing.assert_allclose(maps[f"mean_{desc}"], means.T, rtol=1e-5)
        np.testing.assert_allclose(maps[f"adc_{desc}"], np.transpose(slopes), rtol=1e-4)
        np.testing.assert_allclose(maps[f"outer_{desc}"], means[-1] / means[0], rtol=1e-5)
