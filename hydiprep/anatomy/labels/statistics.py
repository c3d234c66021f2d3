"""Statistics of scalar maps in regions."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from hydiprep.anatomy.labels.images import Label, regions_of

MEASURE_COLUMNS = ("region", "hemisphere", "model", "param", "desc", "units")
COLUMNS = (*MEASURE_COLUMNS, "n_voxels", "mean", "sd", "cv", "median")


class ScalarMap(NamedTuple):
    model: str
    param: str
    desc: str | None
    units: str
    values: np.ndarray
    fitted: np.ndarray | None = None  # by default, every voxel
    weights: np.ndarray | None = None  # by default, the same for each


def region_statistics(
    image: np.ndarray, labels: Sequence[Label], maps: Sequence[ScalarMap]
) -> Iterator[dict[str, Any]]:
    """Yield a row per region, side and map. An empty region has a count of 0 and no figures.

    Voxels that a model could not fit are left out of that model's rows.
    """
    for region, hemisphere, voxels in regions_of(image, labels):
        members = np.flatnonzero(voxels)
        for scalar in maps:
            used = members if scalar.fitted is None else members[scalar.fitted[members]]
            values = scalar.values[used].astype(float)
            row = dict(zip(MEASURE_COLUMNS, (region, hemisphere, *scalar[:4]), strict=True))
            weights = None if scalar.weights is None else scalar.weights[used].astype(float)
            summary = _summary(values) if weights is None else _weighted_summary(values, weights)
            yield row | {"n_voxels": len(values)} | summary


def _summary(values: np.ndarray) -> dict[str, Any]:
    if not len(values):
        return {}
    mean, sd = values.mean(), values.std(ddof=1) if len(values) > 1 else np.nan
    return {
        "mean": mean,
        "sd": sd,
        "cv": sd / abs(mean) if mean else None,
        "median": np.median(values),
    }


def _weighted_summary(values: np.ndarray, weights: np.ndarray) -> dict[str, Any]:
    if not weights.sum() > 0:
        return {}
    mean = np.average(values, weights=weights)
    several = np.count_nonzero(weights) > 1
    sd = np.sqrt(np.cov(values, aweights=weights)) if several else np.nan
    return {
        "mean": mean,
        "sd": float(sd),
        "cv": float(sd) / abs(mean) if mean else None,
        "median": np.quantile(values, 0.5, weights=weights, method="inverted_cdf"),
    }
