"""Statistics of scalar maps in regions."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from hydiprep.anatomy.labels.images import Label, regions_of

MEASURE_COLUMNS = ("region", "hemisphere", "model", "param", "desc", "units")
COLUMNS = (*MEASURE_COLUMNS, "n_voxels", "mean", "sd", "cv", "median")


class ScalarMap(NamedTuple):
    """A map to summarise, with its name. The arrays are flat."""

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
            row = {
                "region": region,
                "hemisphere": hemisphere,
                "model": scalar.model,
                "param": scalar.param,
                "desc": scalar.desc,
                "units": scalar.units,
            }
            yield row | _statistics(scalar, members)


def _statistics(scalar: ScalarMap, members: np.ndarray) -> dict[str, Any]:
    if scalar.fitted is not None:
        members = members[scalar.fitted[members]]
    values = scalar.values[members].astype(float)
    if scalar.weights is None:
        summary = _summary(values)
    else:
        summary = _weighted_summary(values, scalar.weights[members].astype(float))
    return {"n_voxels": len(values)} | summary


def _summary(values: np.ndarray) -> dict[str, Any]:
    if len(values) == 0:
        return {}
    mean = values.mean()
    sd = values.std(ddof=1) if len(values) > 1 else np.nan
    cv = sd / abs(mean) if mean else None
    return {"mean": mean, "sd": sd, "cv": cv, "median": np.median(values)}


def _weighted_summary(values: np.ndarray, weights: np.ndarray) -> dict[str, Any]:
    if not weights.sum() > 0:
        return {}
    mean = np.average(values, weights=weights)
    sd = np.nan
    if np.count_nonzero(weights) > 1:
        sd = float(np.sqrt(np.cov(values, aweights=weights)))
    cv = sd / abs(mean) if mean else None
    median = np.quantile(values, 0.5, weights=weights, method="inverted_cdf")
    return {"mean": mean, "sd": sd, "cv": cv, "median": median}
