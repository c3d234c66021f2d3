"""The regional statistics of a cohort in one segmentation, as long, wide and summary tables."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hydiprep.anatomy.labels.statistics import COLUMNS, MEASURE_COLUMNS, MIN_COVERAGE
from hydiprep.cohort.tables.members import ID_COLUMNS, Cohort, Member
from hydiprep.errors import InputError
from hydiprep.io.atomic import replacing
from hydiprep.io.tables import MISSING, format_cell, parse_line
from hydiprep.io.text import read_text

STATISTICS = COLUMNS[len(MEASURE_COLUMNS) :]
# The model, param and desc of each column in Tables 2 and 3 of Wu and Alexander (2007).
PAPER_MEASURES = (
    ("qspace", "po", MISSING),
    ("dsi", "po", MISSING),
    ("tensor", "fa", "inner"),
    ("tensor", "fa", "all"),
    ("qspace", "md", MISSING),
    ("tensor", "md", "inner"),
    ("tensor", "md", "all"),
)


class Feature(NamedTuple):
    """One measure in one region. Its fields are the `MEASURE_COLUMNS` of a scan's table."""

    region: str
    hemisphere: str
    model: str
    param: str
    desc: str
    units: str

    @property
    def measure(self) -> tuple[str, str, str]:
        return self.model, self.param, self.desc


@dataclass(frozen=True, eq=False)
class Measures:
    """The regional statistics of several scans.

    Attributes
    ----------
    members : list of Member
    keys : list of str
        Each feature, as the tab-separated text that starts its row in the scans' tables.
    values : ndarray, shape (members, keys, `STATISTICS`)
        NaN where a scan has no such row, or is kept apart from the others in that measure.
    name : str
        Of the segmentation.
    """

    members: list[Member]
    keys: list[str]
    values: np.ndarray
    name: str = ""

    def features(self) -> list[Feature]:
        """Return the `keys`, split into their fields."""
        return [Feature(*parse_line(key)) for key in self.keys]

    def statistic(self, name: str) -> np.ndarray:
        """Return a view of one of the `STATISTICS`, with shape (members, keys)."""
        return self.values[:, :, STATISTICS.index(name)]

    def comparable(self, name: str) -> np.ndarray:
        """Return a statistic, with NaN where the scan covers only a part of the region."""
        return np.where(self.is_cut, np.nan, self.statistic(name))

    @property
    def is_cut(self) -> np.ndarray:
        """True, as (members, keys), where a scan covers too little of a region.

        A whole tissue, or a region drawn on the scan, may reach beyond every scan of a protocol.
        There, a scan is held against the cohort's median, and not against the whole region.
        """
        coverage = self.statistic("coverage")
        on_scan = (
            self.name in own.record.protocol.get("labels_on_scan", ()) for own in self.members
        )
        usual = 1.0
        if (self.name == "tissue" or any(on_scan)) and len(coverage):
            usual = np.ma.median(np.ma.masked_invalid(coverage), axis=0).filled(1)
        return coverage < MIN_COVERAGE * usual


def measure_name(parts: Sequence[str]) -> str:
    """Return a name such as ``tensor_fa_inner``, as the wide tables have it."""
    return "_".join(part for part in parts if part and part != MISSING)


def is_measure_called(measure: tuple[str, str, str], word: str) -> bool:
    """Return True if a word is a measure's param, with or without its model and its desc."""
    model, param, desc = measure
    spellings = [param], [model, param], [param, desc], [model, param, desc]
    return any(word.lower() == measure_name(parts).lower() for parts in spellings)


def segmentation_names(cohort: Cohort) -> list[str]:
    """Return the segmentations for which any scan has a table of statistics."""
    segmentations = set()
    for member in cohort.members:
        for name in member.record.files:
            if name.endswith("_scalarstats.tsv"):
                segmentations.add(name.split("_")[-2].removeprefix("seg-"))
    return sorted(segmentations)


def read_measures(cohort: Cohort, segmentation: str) -> Measures:
    """Read the tables of all the scans that have this segmentation."""
    column_of: dict[str, int] = {}
    members, tables = [], []
    for member in cohort.members:
        path = member.record.find(cohort.out_dir, f"seg-{segmentation}_scalarstats.tsv")
        if not path or member.why_apart(segmentation=segmentation):
            continue
        keys, numbers = _read(path)
        if member.differences:
            pooled = [not member.why_apart(Feature(*parse_line(key)).model) for key in keys]
            keys, numbers = list(compress(keys, pooled)), numbers[pooled]
        columns = [column_of.setdefault(key, len(column_of)) for key in keys]
        members.append(member)
        tables.append((np.array(columns, int), numbers))
    values = np.full((len(members), len(column_of), len(STATISTICS)), np.nan)
    for row, (positions, numbers) in enumerate(tables):
        values[row, positions] = numbers
    return Measures(members, list(column_of), values, segmentation)


def _read(path: Path) -> tuple[list[str], np.ndarray]:
    """Return the keys and the numbers of one scan's table."""
    header, *lines = read_text(path).rstrip("\n").split("\n")
    try:
        columns = tuple(header.split("\t"))
        if columns == COLUMNS[:-1]:  # Releases before 1.2 did not measure the coverage.
            lines = [f"{line}\t{MISSING}" for line in lines]
        elif columns != COLUMNS:
            raise ValueError("other columns")
        keys = [line.rsplit("\t", len(STATISTICS))[0] for line in lines]
        text = "".join([line[len(key) :] for line, key in zip(lines, keys, strict=True)])
        cells = text.replace(MISSING, "nan").split("\t")[1:]
        return keys, np.array(list(map(float, cells))).reshape(len(keys), len(STATISTICS))
    except ValueError:
        raise InputError(
            path, "was changed after hydiprep wrote it. Delete it and run its subject again."
        ) from None


def write_long(path: Path, cohort: Cohort, measures: Measures) -> Path:
    """Write a row for each scan, region and measure."""

    def lines_of(table: np.ndarray) -> list[str]:
        has_row = table[:, 0] >= 0  # The count of voxels is NaN if the scan has no such row.
        keys = compress(measures.keys, has_row.tolist())
        return list(map("\t".join, zip(keys, _format_rows(table[has_row]), strict=True)))

    lines = map(lines_of, measures.values)
    return write_with_traits(path, cohort, COLUMNS, zip(measures.members, lines, strict=True))


def write_wide(path: Path, cohort: Cohort, measures: Measures) -> Path:
    """Write a row for each scan, with a column for the mean of each region and measure."""
    columns = [
        measure_name([feature.region, feature.hemisphere, *feature.measure])
        for feature in measures.features()
    ]
    lines = (_format_rows(means[None]) for means in measures.comparable("mean"))
    return write_with_traits(path, cohort, columns, zip(measures.members, lines, strict=True))


def write_with_traits(
    path: Path,
    cohort: Cohort,
    columns: Sequence[str],
    lines_by_member: Iterable[tuple[Member, list[str]]],
) -> Path:
    """Write each member's lines, with its identifiers before them and its traits after them."""
    traits = list(cohort.columns)
    if "site" in traits and cohort.site_column in (None, "site"):
        traits.remove("site")  # It is already among the identifiers.
    taken = [*ID_COLUMNS, *columns]
    trait_titles = [f"participant_{trait}" if trait in taken else trait for trait in traits]
    with replacing(path) as partial, partial.open("w", encoding="utf-8") as file:
        file.write("\t".join(map(format_cell, [*taken, *trait_titles])) + "\n")
        for member, lines in lines_by_member:
            before = "".join(format_cell(value) + "\t" for value in member.ids.values())
            after = "".join("\t" + format_cell(member.traits.get(trait)) for trait in traits)
            file.write("".join(f"{before}{line}{after}\n" for line in lines))
    return path


def _format_rows(table: np.ndarray) -> list[str]:
    """Return lines of tab-separated cells. One format for all is much faster than `format_cell`."""
    line_format = "\t".join(["%.7g"] * table.shape[1]) + "\n"
    text = (line_format * len(table)) % tuple(table.ravel().tolist())
    return text.replace("nan", MISSING).split("\n")[:-1]


def summarise(measures: Measures) -> list[dict[str, Any]]:
    """Return Tables 2 and 3 of Wu and Alexander (2007) for this cohort.

    There is a row for each region, with both hemispheres together. As in the paper, ``sd`` and
    ``cv`` are taken over all voxels of all scans. ``sd_between`` is the SD of the scans' means.
    """
    columns_by_region: dict[str, dict[tuple[str, str, str], int]] = {}
    for column, feature in enumerate(measures.features()):
        if feature.hemisphere == "both":
            columns_by_region.setdefault(feature.region, {})[feature.measure] = column

    rows = []
    for region, column_of in columns_by_region.items():
        row: dict[str, Any] = {"region": region, "n_scans": 0}
        for measure in PAPER_MEASURES:
            if measure not in column_of:
                continue
            table = measures.values[:, column_of[measure]]
            has_voxels = table[:, 0] > 0
            if not has_voxels.any():
                continue
            n_voxels, means, sds = table[has_voxels, :3].T
            for name, value in _pool(n_voxels, means, sds).items():
                row[f"{measure_name(measure)}_{name}"] = value
            row["n_scans"] = max(row["n_scans"], len(means))
        rows.append(row)
    return rows


def _pool(n_voxels: np.ndarray, means: np.ndarray, sds: np.ndarray) -> dict[str, float | None]:
    """Return the statistics of all scans' voxels together, from the statistics of each scan."""
    mean = np.average(means, weights=n_voxels)
    squares_within = (n_voxels - 1) * np.nan_to_num(sds) ** 2
    squares_between = n_voxels * (means - mean) ** 2
    sd = np.sqrt(np.sum(squares_within + squares_between) / max(n_voxels.sum() - 1, 1))
    return {
        "mean": mean,
        "sd": sd,
        "cv": sd / mean if mean else None,
        "sd_between": means.std(ddof=1) if len(means) > 1 else None,
    }
