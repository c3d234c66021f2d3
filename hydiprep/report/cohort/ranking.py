"""The results of the regional tests, the strongest first."""

import hashlib
from collections import Counter
from typing import Any, NamedTuple

from hydiprep.bids import names
from hydiprep.cohort.analysis import Results
from hydiprep.cohort.inference.hypotheses import Hypothesis
from hydiprep.cohort.tables.measures import measure_name
from hydiprep.cohort.voxelwise.analysis import ALPHA
from hydiprep.io.tables import MISSING

# Figures of each test. If it was narrowed, each of its results is of interest, whatever its q.
_MOST_FIGURES, _MOST_FIGURES_IF_NARROWED = 20, 200
_SIDES = {"L": ", left", "R": ", right", "both": ""}


class Effect(NamedTuple):
    """A row of a regional test."""

    hypothesis: Hypothesis
    segmentation: str
    row: dict[str, Any]

    @property
    def is_significant(self) -> bool:
        return bool(self.row["q"] < ALPHA)

    @property
    def region(self) -> str:
        return f"{self.row['region']}{_SIDES[self.row['hemisphere']]}"

    @property
    def measure(self) -> str:
        return measure_name([self.row["model"], self.row["param"], self.row["desc"]])

    @property
    def figure(self) -> str:
        """The name of its figure, without an extension. The contrasts of a test share one."""
        row = self.row
        region = names.label(row["region"])[:40]
        # Such names as A-1 and A_1 must not share a file.
        if region != row["region"]:
            region += hashlib.sha256(row["region"].encode()).hexdigest()[:4]
        entities = {
            "seg": self.segmentation,
            "test": self.hypothesis.label,
            "region": region,
            "hemi": row["hemisphere"] if row["hemisphere"] != "both" else None,
            "model": row["model"],
            "param": row["param"],
            "desc": row["desc"] if row["desc"] != MISSING else None,
        }
        return f"{names.join(entities)}_figure"


def ranked_effects(results: Results) -> list[Effect]:
    """Return every row that was tested, by q and then by p."""
    hypotheses = {hypothesis.name: hypothesis for hypothesis in results.hypotheses}
    effects = [
        Effect(hypotheses[test], segmentation, row)
        for (test, segmentation), rows in results.tests.items()
        for row in rows
        if "q" in row
    ]
    return sorted(effects, key=lambda own: (own.row["q"], own.row["p"]))


def effects_to_draw(results: Results) -> dict[str, list[Effect]]:
    """Return the effects that each figure shows, by its name."""
    most = _MOST_FIGURES_IF_NARROWED if results.selection else _MOST_FIGURES
    figures: dict[str, list[Effect]] = {}
    counts: Counter[str] = Counter()
    for effect in ranked_effects(results):
        is_wanted = effect.is_significant or results.selection
        if is_wanted and counts[effect.hypothesis.name] < most and effect.figure not in figures:
            counts[effect.hypothesis.name] += 1
            figures[effect.figure] = []
        if effect.figure in figures:
            figures[effect.figure].append(effect)
    return figures
