"""Statistics of scalar maps in regions."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hydiprep.anatomy.labels.images import regions_of
from hydiprep.anatomy.labels.naming import Label

MEASURE_COLUMNS = ("region", "hemisphere", "model", "param", "desc", "units")
COLUMNS = (*MEASURE_COLUMNS, "n_voxels", "mean", "sd", "cv", "median", "coverage")
# The mean of a region of which a scan covers less than this is not compared with other scans.
MIN_COVERAGE = 0.8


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
    image: np.ndarray,
    labels: Sequence[Label],
    maps: Sequence[ScalarMap],
    coverage: Mapping[str, Sequence[float]] | None = None,
) -> Iterator[dict[str, Any]]:
    """Yield a row per region, side and map. An empty region has a count of 0 and no figures.

    Voxels that a model could not fit are left out of that model's rows. ``coverage`` holds
    each label's whole volume, and the share of it that the scan covers.
    """
    for region, hemisphere, voxels in regions_of(image, labels):
        members = np.flatnonzero(voxels)
        share = _covered_share(region, hemisphere, labels, coverage or {})
        for scalar in maps:
            row: dict[str, Any] = {
                "region": region,
                "hemisphere": hemisphere,
                "model": scalar.model,
                "param": scalar.param,
                "desc": scalar.desc,
                "units": scalar.units,
                "coverage": share,
            }
            yield row | _statistics(scalar, members)


def _covered_share(
    region: str, hemisphere: str, labels: Sequence[Label], coverage: Mapping[str, Sequence[float]]
) -> float | None:
    parts = [
        coverage[str(label.value)]
        for label in labels
        if label.region == region
        and hemisphere in (label.hemisphere, "both")
        and str(label.value) in coverage
    ]
    volumes, shares = np.reshape(parts, (-1, 2)).T
    return round(float(np.average(shares, weights=volumes)), 3) if volumes.any() else None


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
