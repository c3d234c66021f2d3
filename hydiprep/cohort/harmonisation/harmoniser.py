"""ComBat for one segmentation's table, which can be saved and applied to later scans."""

import json
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from hydiprep.cohort.harmonisation.combat import Combat, learn_combat
from hydiprep.cohort.harmonisation.design import Design
from hydiprep.cohort.tables.audit import audit_protocols
from hydiprep.cohort.tables.columns import Coding, encode
from hydiprep.cohort.tables.measures import Measures
from hydiprep.cohort.tables.traits import level_of
from hydiprep.errors import InputError
from hydiprep.io.atomic import write_text
from hydiprep.io.text import read_json

FORMAT = 1
_HARMONISED = ("mean", "median")


@dataclass(frozen=True, eq=False)
class Harmoniser:
    """The harmonisation of one segmentation.

    Attributes
    ----------
    keys : list of str
        The features, as in `Measures`.
    codings : list of Coding
        The covariates.
    fits : dict
        The fitted `Combat` of the regional means, and that of the medians.
    methods : str
        How it was learnt, for the methods paragraph.
    protocols : list of dict
        The protocols of the scans from which it was learnt.
    """

    keys: list[str]
    codings: list[Coding]
    fits: dict[str, Combat]
    methods: str
    protocols: list[dict[str, Any]]

    @classmethod
    def learn(cls, measures: Measures, design: Design, methods: str) -> Self:
        """Fit ComBat to each measure separately, with the regions as its features."""
        row_of = {member.record.prefix: row for row, member in enumerate(measures.members)}
        rows = [row_of[member.record.prefix] for member in design.members]
        sites = [str(member.site) for member in design.members]
        subjects = [member.subject for member in design.members]
        covariates = encode(design.members, design.codings)
        columns_by_measure = defaultdict(list)
        for column, feature in enumerate(measures.features()):
            columns_by_measure[feature.measure, feature.units].append(column)

        fits = {}
        for statistic in _HARMONISED:
            values = measures.comparable(statistic)[rows]
            parts = [
                learn_combat(values[:, columns], sites, covariates, subjects)
                for columns in columns_by_measure.values()
            ]
            fits[statistic] = _concatenate(parts)
        keys = []
        for columns in columns_by_measure.values():
            keys += [measures.keys[column] for column in columns]
        protocols, _ = audit_protocols(design.members)
        return cls(keys, design.codings, fits, methods, protocols)

    def apply(self, measures: Measures) -> tuple[Measures, list[str]]:
        """Harmonise the means and medians.

        Returns
        -------
        harmonised : Measures
            The voxel counts are kept, and all else that is not harmonised is NaN.
        not_covered : list of str
            The prefixes of the scans whose site or covariates it does not know.
        """
        learnt_sites = {level_of("site", site): site for site in self.fits["mean"].sites}
        rows, sites, not_covered = [], [], []
        for row, member in enumerate(measures.members):
            site = learnt_sites.get(level_of("site", member.site or ""))
            covered = (coding.covers(member.value(coding.column)) for coding in self.codings)
            if site is not None and all(covered):
                rows.append(row)
                sites.append(site)
            else:
                not_covered.append(member.record.prefix)
        covariates = encode([measures.members[row] for row in rows], self.codings)

        column_of = {key: column for column, key in enumerate(measures.keys)}
        features = [index for index, key in enumerate(self.keys) if key in column_of]
        columns = [column_of[self.keys[index]] for index in features]
        block = np.ix_(np.array(rows, int), np.array(columns, int))

        harmonised = replace(measures, values=np.full_like(measures.values, np.nan))
        for statistic in ("n_voxels", "coverage"):
            harmonised.statistic(statistic)[:] = measures.statistic(statistic)
        for statistic, fit in self.fits.items():
            raw = measures.comparable(statistic)[block]
            values = _select(fit, features).apply(raw, sites, covariates)
            harmonised.statistic(statistic)[block] = values
        return harmonised, not_covered

    def unknown_measures(self, measures: Measures) -> list[str]:
        """Return the names of the measures that have a row which it has not learnt."""
        learnt = set(self.keys)
        names = []
        for key, feature in zip(measures.keys, measures.features(), strict=True):
            if key not in learnt:
                names.append(f"{feature.model} {feature.param}")
        return list(dict.fromkeys(names))


def _concatenate(fits: list[Combat]) -> Combat:
    """Return one model with the features of several, which must have the same sites."""
    arrays = {}
    for name in fits[0].arrays:
        arrays[name] = np.concatenate([fit.arrays[name] for fit in fits], axis=-1)
    return Combat(fits[0].sites, **arrays)


def _select(fit: Combat, features: list[int]) -> Combat:
    arrays = {name: array[..., features] for name, array in fit.arrays.items()}
    return Combat(fit.sites, **arrays)


def save_harmonisers(path: Path, harmonisers: dict[str, Harmoniser]) -> None:
    """Save each segmentation's harmonisation, if there is any."""
    if harmonisers:
        stored = {name: _to_json(harmoniser) for name, harmoniser in harmonisers.items()}
        write_text(path, json.dumps({"format": FORMAT, "segmentations": stored}) + "\n")


def read_harmonisers(path: Path) -> dict[str, Harmoniser]:
    """Return each segmentation's harmonisation from a file that `save_harmonisers` wrote."""
    content = read_json(path)
    if content.get("format") != FORMAT or not isinstance(content.get("segmentations"), dict):
        raise InputError(path, "is not a harmonisation.json that this version can read.")
    try:
        return {name: _from_json(stored) for name, stored in content["segmentations"].items()}
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(path, f"is damaged ({error!r}). Use the file as it was written.") from None


def _to_json(harmoniser: Harmoniser) -> dict[str, Any]:
    """Keep every digit, so that the file gives exactly the same values again."""
    fits: dict[str, dict[str, Any]] = {}
    for statistic, fit in harmoniser.fits.items():
        fits[statistic] = {"sites": fit.sites}
        for name, array in fit.arrays.items():
            # JSON has no NaN, so null takes its place.
            fits[statistic][name] = np.where(np.isfinite(array), array, np.array(None)).tolist()
    return {
        "keys": harmoniser.keys,
        "covariates": [coding._asdict() for coding in harmoniser.codings],
        "methods": harmoniser.methods,
        "protocols": harmoniser.protocols,
        "fits": fits,
    }


def _from_json(stored: dict[str, Any]) -> Harmoniser:
    keys = stored["keys"]
    codings = [Coding(**fields) for fields in stored["covariates"]]
    n_terms = sum(coding.n_columns for coding in codings)
    fits = {}
    for statistic in _HARMONISED:
        fit = stored["fits"][statistic]
        n_sites = len(fit["sites"])
        fits[statistic] = Combat(
            fit["sites"],
            means=np.array(fit["means"], float).reshape(len(keys)),
            effects=np.array(fit["effects"], float).reshape(n_terms, len(keys)),
            spreads=np.array(fit["spreads"], float).reshape(len(keys)),
            shifts=np.array(fit["shifts"], float).reshape(n_sites, len(keys)),
            scales=np.array(fit["scales"], float).reshape(n_sites, len(keys)),
        )
    protocols = [dict(row) for row in stored["protocols"]]
    return Harmoniser(keys, codings, fits, stored["methods"], protocols)
