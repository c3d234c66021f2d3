"""Null fields, and permutation tests of them."""

import numpy as np
import pandas as pd
from scipy import ndimage

from hydiprep.cohort.voxelwise.exchange import plan_exchange
from hydiprep.cohort.voxelwise.permutation import permutation_test
from tests.cases.regional import frame_test

SHEET = np.ones((12, 12, 1), bool)


def fields(rng, count, skewed=False):
    smooth = ndimage.gaussian_filter(rng.normal(size=(count, 12, 12)), (0, 1, 1), mode="wrap")
    values = smooth.reshape(count, -1) / smooth.std()
    return np.exp(0.7 * values) if skewed else values


def null_values(rng, frame):
    """Sites differ in mean and in noise; subjects are skewed, and have slopes of their own."""
    subject, site = pd.factorize(frame.subject)[0], pd.factorize(frame.site)[0]
    own = rng.choice([0, 1, 3]) * fields(rng, subject.max() + 1, skewed=True)[subject]
    slopes = fields(rng, subject.max() + 1)[subject] * frame[["visit"]].to_numpy(float)
    noise = fields(rng, len(frame)) * (1 + site[:, None])
    shared = 3 * fields(rng, 3)[site] + 0.1 * frame[["age"]].to_numpy() * fields(rng, 1)
    return 10 + shared + own + slopes + noise


def outcome(frame, values, name, covariates=("age",), n=200, seed=0, mask=SHEET):
    members, hypothesis = frame_test(frame, name, covariates)
    if hypothesis.refusal or not (exchange := plan_exchange(hypothesis)):
        return None, None
    kept = values[[members.index(member) for member in hypothesis.members]]
    rows = np.array([kept[row].mean(axis=0) for row in exchange.rows], np.float32)
    return exchange, permutation_test(rows, mask, exchange, n, seed)
