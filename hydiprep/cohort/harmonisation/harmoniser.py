"""ComBat of a segmentation's table: learnt, saved, and applied to any scan of a known site."""

import json
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hydiprep.bids.dataset import listing
from hydiprep.cohort.harmonisation.combat import Combat, learn_combat
from hydiprep.cohort.harmonisation.design import Coding, Design, encode
from hydiprep.cohort.tables.audit import audit_protocols
from hydiprep.cohort.tables.measures import STATISTICS, Measures
from hydiprep.cohort.tables.traits import level_of
from hydiprep.errors import InputError
from hydiprep.io.atomic import write_text
from hydiprep.io.text import read_json

FORMAT = 1
_HARMONISED = ("mean", "median")


@dataclass(frozen=True, eq=False)
class Harmoniser:
    """``fits`` has a `Combat` for each of `_HARMONISED`, whose features are the ``keys``."""

    keys: list[str]
    codings: list[Coding]
    fits: dict[str, Combat]
    methods: str  # what it learnt from, for the methods paragraph
    protocols: list[dict[str, Any]]  # of the scans that it learnt from

    @classmethod
    def learn(cls, measures: Measures, design: Design, methods: str) -> "Harmoniser":
        """Learn each measure over its regions."""
        position = {member.record.prefix: row for row, member in enumerate(measures.members)}
        rows = [position[member.record.prefix] for member in design.members]
        sites, subjects = zip(*((str(m.site), m.subject) for m in design.members), strict=True)
        covariates, by_measure = encode(design.members, design.codings), defaultdict(list)
        for column, fields in enumerate(measures.fields()):
            by_measure[tuple(fields[2:])].append(column)
        fits = {}
        for name in _HARMONISED:
            values = measures.statistic(name)[rows]
            own = [
                learn_combat(values[:, k], sites, covariates, subjects) for k in by_measure.values()
            ]
            arrays = zip(*(fit[1:] for fit in own), strict=True)
            fits[name] = Combat(own[0].sites, *(np.concatenate(parts, axis=-1) for parts in arrays))
        keys = [measures.keys[column] for columns in by_measure.values() for column in columns]
        return cls(keys, design.codings, fits, methods, audit_protocols(design.members)[0])

    def apply(self, measures: Measures) -> tuple[Measures, list[str]]:
        """Return the harmonised means and medians, and the scans that it does not cover."""
        sites = {level_of("site", site): site for site in self.fits["mean"].sites}
        covered = [
            row
            for row, member in enumerate(measures.members)
            if level_of("site", member.site or "") in sites
            and all(own.covers(member.value(own.column)) for own in self.codings)
        ]
        members = [measures.members[row] for row in covered]
        own_sites = [sites[level_of("site", str(member.site))] for member in members]
        position = {key: column for column, key in enumerate(measures.keys)}
        learnt = [number for number, key in enumerate(self.keys) if key in position]
        block = np.ix_(
            np.array(covered, int), np.array([position[self.keys[k]] for k in learnt], int)
        )
        values = np.full_like(measures.values, np.nan)
        values[:, :, 0] = measures.values[:, :, 0]
        for name, fit in self.fits.items():
            part = Combat(fit.sites, *(np.asarray(array)[..., learnt] for array in fit[1:]))
            found = part.apply(
                measures.statistic(name)[block], own_sites, encode(members, self.codings)
            )
            values[:, :, STATISTICS.index(name)][block] = found
        left = set(range(len(measures.members))) - set(covered)
        prefixes = [measures.members[row].record.prefix for row in sorted(left)]
        return Measures(measures.members, measures.keys, values), prefixes

    def unknown_measures(self, measures: Measures) -> str | None:
        known = set(self.keys)
        fields = (
            own
            for own, key in zip(measures.fields(), measures.keys, strict=True)
            if key not in known
        )
        return listing(list(dict.fromkeys(" ".join(own[2:4]) for own in fields))) or None


def save_harmonisers(path: Path, harmonisers: dict[str, Harmoniser]) -> Path:
    """Write every digit, so that the file gives the very same values again."""

    def listed(array: Any) -> list:
        return np.where(np.isfinite(array), array, np.array(None)).tolist()

    content = {
        name: {
            "keys": own.keys,
            "covariates": [coding._asdict() for coding in own.codings],
            "methods": own.methods,
            "protocols": own.protocols,
            "fits": {
                statistic: {"sites": fit.sites}
                | {k: listed(getattr(fit, k)) for k in fit._fields[1:]}
                for statistic, fit in own.fits.items()
            },
        }
        for name, own in harmonisers.items()
    }
    return write_text(path, json.dumps({"format": FORMAT, "segmentations": content}) + "\n")


def read_harmonisers(path: Path) -> dict[str, Harmoniser]:
    content = read_json(path)
    if content.get("format") != FORMAT or not isinstance(content.get("segmentations"), dict):
        raise InputError(path, "is not a harmonisation.json that this version can read.")
    try:
        return {name: _restored(own) for name, own in content["segmentations"].items()}
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(path, f"is damaged ({error!r}). Use the file as it was written.") from None


def _restored(stored: dict[str, Any]) -> Harmoniser:
    keys, codings, fits = stored["keys"], [Coding(**own) for own in stored["covariates"]], {}
    n_terms = sum(1 if own.levels is None else len(own.levels) - 1 for own in codings)
    for name in _HARMONISED:
        fit = stored["fits"][name]
        by_site = len(fit["sites"]), len(keys)
        shapes = (len(keys),), (n_terms, len(keys)), (len(keys),), by_site, by_site
        pairs = zip(Combat._fields[1:], shapes, strict=True)
        fits[name] = Combat(fit["sites"], *(np.array(fit[k], float).reshape(s) for k, s in pairs))
    return Harmoniser(keys, codings, fits, stored["methods"], list(map(dict, stored["protocols"])))
