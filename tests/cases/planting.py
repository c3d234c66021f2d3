"""Faults of random kind, place and size, planted in a clean series."""

from dataclasses import dataclass, replace

import numpy as np

from hydiprep.acquisition import Gradients


@dataclass
class Case:
    """``volume`` is the one that a message should name, if the fault lies in one."""

    series: np.ndarray
    bvals: np.ndarray
    bvecs: np.ndarray
    rng: np.random.Generator
    volume: int | None = None
    dtype: type = np.float32

    @property
    def gradients(self):
        return Gradients(self.bvals, self.bvecs)

    def choose(self, b0=None):
        allowed = np.ones(len(self.bvals), bool) if b0 is None else (self.bvals == 0) == b0
        self.volume = int(self.rng.choice(np.flatnonzero(allowed)))
        return self.series[..., self.volume]

    def factor(self, most):
        return np.exp(self.rng.choice([-1, 1]) * self.rng.uniform(0.02, most))

    def slices(self, most):
        count = self.series.shape[2]
        return self.rng.choice(
            np.arange(1, count - 1), self.rng.integers(1, most + 1), replace=False
        )


def blank_volume(case):
    case.choose()[:] = 0


def blank_b0(case):
    case.choose(b0=True)[:] = 0


def noise_only(case):
    volume = case.choose()
    volume[:] = case.rng.choice(volume[:3, :3].ravel(), volume.shape)


def scaled_volume(case):
    case.choose(b0=False)[:] *= case.factor(0.7)


def scaled_b0(case):
    case.choose(b0=True)[:] *= case.factor(0.4)


def b0_dropouts(case):
    case.choose(b0=True)[:, :, case.slices(4)] *= case.rng.uniform(0.1, 0.85)


def weighted_dropouts(case):
    case.choose(b0=False)[:, :, case.slices(4)] *= case.rng.uniform(0.1, 0.85)


def stripes(case):
    volume = case.choose()
    wave = np.sin(np.arange(len(volume)) * case.rng.uniform(0.5, 2))[:, None, None]
    volume[:, :, case.slices(1)] *= 1 + case.rng.uniform(0.2, 1) * wave


def gain_step(case):
    case.series[..., case.rng.integers(1, len(case.bvals)) :] *= case.factor(0.6)


def drift(case):
    case.series *= np.linspace(1, case.factor(0.15), len(case.bvals))


def b0_labelled_as_weighted(case):
    case.choose(b0=False)[:] = case.series[..., np.argmax(case.bvals == 0)]


def weighted_labelled_as_b0(case):
    case.choose(b0=False)
    case.bvals[case.volume] = 0


def volume_of_another_b(case):
    case.choose(b0=False)
    case.bvals[case.volume] *= case.rng.choice([0.5, 2])


def shifted_table(case):
    step = case.rng.choice([-2, -1, 1, 2])
    case.bvals, case.bvecs = np.roll(case.bvals, step), np.roll(case.bvecs, step, axis=0)


def shuffled_directions(case):
    weighted = np.flatnonzero(case.bvals > 0)
    chosen = case.rng.choice(weighted, case.rng.integers(2, len(weighted) + 1), replace=False)
    case.bvecs[chosen] = case.bvecs[np.roll(chosen, 1)]


def scaled_bvals(case):
    case.bvals *= case.rng.choice([0.1, 0.5, 2, 10])


def wrapped(case):
    scaled = case.series * case.rng.uniform(35_000, 90_000) / case.series.max()
    case.series, case.dtype = np.rint(scaled).astype(np.int32).astype(np.int16), np.int16


def clipped(case):
    np.minimum(case.series, case.rng.uniform(0.35, 0.9) * case.series.max(), out=case.series)


FAULTS = (
    blank_volume,
    blank_b0,
    noise_only,
    scaled_volume,
    scaled_b0,
    b0_dropouts,
    weighted_dropouts,
    stripes,
    gain_step,
    drift,
    b0_labelled_as_weighted,
    weighted_labelled_as_b0,
    volume_of_another_b,
    shifted_table,
    shuffled_directions,
    scaled_bvals,
    wrapped,
    clipped,
)


def plant(fault, series, gradients, rng):
    case = Case(series.copy(), gradients.bvals.copy(), gradients.bvecs.copy(), rng)
    fault(case)
    return replace(case, series=case.series.astype(case.dtype))
