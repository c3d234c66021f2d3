"""One segmentation's statistics over a cohort, and their long, wide and summary tables."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hydiprep.anatomy.labels.statistics import COLUMNS, MEASURE_COLUMNS
from hydiprep.cohort.tables.members import ID_COLUMNS, Cohort, Member
from hydiprep.errors import InputError
from hydiprep.io.atomic import replacing
from hydiprep.io.tables import MISSING, format_cell, parse_line
from hydiprep.io.text import read_text

STATISTICS = COLUMNS[len(MEASURE_COLUMNS) :]
# The columns of the 2007 paper's Tables 2 and 3: model, param and desc.
PAPER_MEASURES = (
    ("qspace", "po", MISSING),
    ("dsi", "po", MISSING),
    ("tensor", "fa", "inner"),
    ("tensor", "fa", "all"),
    ("qspace", "md", MISSING),
    ("tensor", "md", "inner"),
    ("tensor", "md", "all"),
)


def measure_name(parts: Sequence[str]) -> str:
    return "_".join(part for part in parts if part != MISSING)


@dataclass(frozen=True, eq=False)
class Measures:
    """``values`` is members × keys × `STATISTICS`, all NaN where a scan has no such row.

    A key is the text of a row's `MEASURE_COLUMNS`, as it stands in the scans' tables.
    """

    members: list[Member]
    keys: list[str]
    values: np.ndarray

    def fields(self) -> list[list[str]]:
        return [parse_line(key) for key in self.keys]

    def statistic(self, name: str) -> np.ndarray:
        return self.values[:, :, STATISTICS.index(name)]


def segmentation_names(cohort: Cohort) -> list[str]:
    files = (name for member in cohort.members for name in member.record.files)
    return sorted({name.split("_")[-2][4:] for name in files if name.endswith("_scalarstats.tsv")})


def read_measures(cohort: Cohort, segmentation: str) -> Measures:
    columns: dict[str, int] = {}
    members, tables = [], []
    for member in cohort.members:
        if path := member.record.find(cohort.out_dir, f"seg-{segmentation}_scalarstats.tsv"):
            keys, numbers = _read(path)
            members.append(member)
            tables.append(
                (np.array([columns.setdefault(key, len(columns)) for key in keys], int), numbers)
            )
    values = np.full((len(members), len(columns), len(STATISTICS)), np.nan)
    for row, (where, numbers) in zip(values, tables, strict=True):
        row[where] = numbers
    return Measures(members, list(columns), values)


def _read(path: Path) -> tuple[list[str], np.ndarray]:
    header, *lines = read_text(path).rstrip("\n").split("\n")
    rows = [line.rsplit("\t", len(STATISTICS)) for line in lines]
    try:
        if tuple(header.split("\t")) != COLUMNS:
            raise ValueError("other columns")
        numbers = np.array(
            [[np.nan if cell == MISSING else float(cell) for cell in row[1:]] for row in rows]
        )
        return [row[0] for row in rows], numbers.reshape(len(rows), len(STATISTICS))
    except ValueError:
        raise InputError(
            path, "was changed after hydiprep wrote it. Delete it and run its subject again."
        ) from None


def _write(
    path: Path, cohort: Cohort, columns: Sequence[str], lines: Iterator[tuple[Member, list[str]]]
) -> Path:
    """Write each member's lines between its identifiers and its traits."""
    traits = [
        column
        for column in cohort.columns
        if column != "site" or cohort.site_column not in (None, "site")
    ]
    header = [
        *ID_COLUMNS,
        *columns,
        *(f"participant_{c}" if c in (*ID_COLUMNS, *columns) else c for c in traits),
    ]
    with replacing(path) as partial, partial.open("w", encoding="utf-8") as file:
        file.write("\t".join(map(format_cell, header)) + "\n")
        for member, own in lines:
            before = "".join(format_cell(value) + "\t" for value in member.ids.values())
            after = "".join("\t" + format_cell(member.traits.get(column)) for column in traits)
            file.write("".join(f"{before}{line}{after}\n" for line in own))
    return path


def _numbers(values: Sequence[float]) -> str:
    return ("\t".join(["%.7g"] * len(values)) % tuple(values)).replace("nan", MISSING)


def write_long(path: Path, cohort: Cohort, measures: Measures) -> Path:
    def lines(table: np.ndarray) -> list[str]:
        return [
            f"{key}\t{_numbers(row)}"
            for key, row in zip(measures.keys, table.tolist(), strict=True)
            if row[0] >= 0
        ]

    return _write(
        path, cohort, COLUMNS, zip(measures.members, map(lines, measures.values), strict=True)
    )


def write_wide(path: Path, cohort: Cohort, measures: Measures) -> Path:
    """Write a row per scan, and the mean of each region and measure as a column."""
    columns = [measure_name(fields[:-1]) for fields in measures.fields()]
    rows = ([_numbers(means.tolist())] for means in measures.statistic("mean"))
    return _write(path, cohort, columns, zip(measures.members, rows, strict=True))


def summarise(measures: Measures) -> list[dict[str, Any]]:
    """Return the paper's Tables 2 and 3: a row per region, both hemispheres together.

    As there, ``sd`` and ``cv`` are over all voxels of all scans. ``sd_between`` is that of the
    scans' means.
    """
    rows: dict[str, dict[str, Any]] = {}
    where = {
        (fields[0], tuple(fields[2:5])): k
        for k, fields in enumerate(measures.fields())
        if fields[1] == "both"
    }
    for region in dict.fromkeys(region for region, _ in where):
        row = rows[region] = {"region": region, "n_scans": 0}
        for measure in (measure for measure in PAPER_MEASURES if (region, measure) in where):
            table = measures.values[:, where[region, measure]]
            count, means, sds = table[table[:, 0] > 0, :3].T
            if len(count):
                mean = np.average(means, weights=count)
                squares = np.sum(
                    (count - 1) * np.nan_to_num(sds) ** 2 + count * (means - mean) ** 2
                )
                sd = np.sqrt(squares / max(count.sum() - 1, 1))
                between = means.std(ddof=1) if len(means) > 1 else None
                figures = {
                    "mean": mean,
                    "sd": sd,
                    "cv": sd / mean if mean else None,
                    "sd_between": between,
                }
                row |= {f"{measure_name(measure)}_{name}": value for name, value in figures.items()}
                row["n_scans"] = max(row["n_scans"], len(count))
    return list(rows.values())
