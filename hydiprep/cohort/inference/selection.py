"""``--regions`` and ``--measures``: the part of the tables that a planned hypothesis is about."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

from hydiprep.bids.dataset import listing
from hydiprep.cohort.tables.measures import (
    Feature,
    Measures,
    is_measure_called,
    measure_name,
    read_measures,
    segmentation_names,
)
from hydiprep.cohort.tables.members import Cohort
from hydiprep.cohort.wording import in_words
from hydiprep.errors import UsageError

_MAX_NAMES_SHOWN = 120


@dataclass(frozen=True)
class Selection:
    """The regions and the measures to test. If none is named, all are tested."""

    regions: tuple[str, ...] = ()
    measures: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.regions or self.measures)

    def apply(self, table: Measures) -> Measures:
        """Return a table with only the chosen features."""
        if not self:
            return table
        chosen = [self._has(feature, table.name) for feature in table.features()]
        keys = list(compress(table.keys, chosen))
        return replace(table, keys=keys, values=table.values[:, chosen])

    def _has(self, feature: Feature, segmentation: str) -> bool:
        regions = (_is_region_called(feature, segmentation, word) for word in self.regions)
        measures = (is_measure_called(feature.measure, word) for word in self.measures)
        return (not self.regions or any(regions)) and (not self.measures or any(measures))

    def untested(self, rows: Sequence[tuple[str, dict[str, Any]]]) -> list[str]:
        """Return the names that none of these rows has. Each comes with its segmentation."""
        features = [
            (name, Feature(*map(row.__getitem__, Feature._fields))) for name, row in rows if self
        ]
        regions = [
            word
            for word in self.regions
            if not any(_is_region_called(feature, name, word) for name, feature in features)
        ]
        measures = [
            word
            for word in self.measures
            if not any(is_measure_called(feature.measure, word) for _, feature in features)
        ]
        return regions + measures

    def check(self, cohort: Cohort) -> None:
        """Raise `UsageError` for a name that no scan's tables have."""
        regions, measures = list(self.regions), list(self.measures)
        known_regions, known_measures = {}, {}
        for segmentation, feature in _features(cohort) if self else ():
            regions = [own for own in regions if not _is_region_called(feature, segmentation, own)]
            measures = [own for own in measures if not is_measure_called(feature.measure, own)]
            if not (regions or measures):
                return
            known_regions[feature.region] = known_measures[measure_name(feature.measure)] = True
        for flag, words, known in (
            ("--regions", regions, known_regions),
            ("--measures", measures, known_measures),
        ):
            if words and known:
                there = listing(list(known), _MAX_NAMES_SHOWN)
                raise UsageError(f"{flag} {words[0]}: no table has that name. There are: {there}.")

    @property
    def methods(self) -> str:
        """The sentence for the methods text."""
        limits = []
        for noun, words in (("region", self.regions), ("measure", self.measures)):
            if words:
                limits.append(f"the {noun}{'s' if len(words) > 1 else ''} {in_words(words)}")
        return f"Regional tests were limited to {', and to '.join(limits)}." if limits else ""


def _is_region_called(feature: Feature, segmentation: str, word: str) -> bool:
    """A region may be named with its side, and with its segmentation, as in ``hydi:PLIC_L``."""
    sided = feature.region, f"{feature.region}_{feature.hemisphere}"
    spellings = [*sided, *(f"{segmentation}:{name}" for name in sided)]
    return word.casefold() in map(str.casefold, spellings)


def _features(cohort: Cohort) -> Iterator[tuple[str, Feature]]:
    """Yield the features of the first scan, which are nearly always enough, and then of all."""
    for some in (replace(cohort, members=cohort.members[:1]), cohort):
        for segmentation in segmentation_names(some):
            for feature in read_measures(some, segmentation).features():
                yield segmentation, feature
