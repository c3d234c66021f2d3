"""The tables that stages declare, each with the rows of all the cohort's scans."""

from collections import defaultdict
from pathlib import Path

from hydiprep.bids import names
from hydiprep.bids.dataset import listing
from hydiprep.cohort.tables.measures import write_with_traits
from hydiprep.cohort.tables.members import Cohort, Member, prefixes_of
from hydiprep.findings import Finding, finding
from hydiprep.io.tables import format_cell, read_own_table
from hydiprep.stages import all_stages
from hydiprep.stages.tables import SCALAR_STATISTICS


def gather_declared_tables(cohort: Cohort, folder: Path) -> list[Finding]:
    """Write each table under the name that it has after a scan's prefix. Name scans without it."""
    findings = []
    for stage in all_stages():
        # `measures` gathers the scalar statistics, since they are harmonised and tested too.
        for table in set(stage.tables) - {SCALAR_STATISTICS}:
            for ending, members in _members_by_table(cohort, table.suffix).items():
                segmentation = names.entities(ending).get("seg")
                pooled = [own for own in members if not own.why_apart(stage.name, segmentation)]
                _gather(cohort, pooled, folder / ending)
                findings += _lacking(cohort, members, ending.removesuffix(".tsv"))
    return findings


def _lacking(cohort: Cohort, members: list[Member], table: str) -> list[Finding]:
    lacking = sorted(set(prefixes_of(cohort.members)) - set(prefixes_of(members)))
    return [finding("not-in-tables", segmentation=table, scans=listing(lacking))] if lacking else []


def _members_by_table(cohort: Cohort, suffix: str) -> dict[str, list[Member]]:
    members = defaultdict(list)
    for member in cohort.members:
        for name in member.record.files:
            if name.endswith(f"_{suffix}.tsv"):
                members[name.removeprefix(f"{member.record.prefix}_")].append(member)
    return members


def _gather(cohort: Cohort, members: list[Member], path: Path) -> Path:
    tables = []
    for member in members:
        source = member.record.find(cohort.out_dir, path.name)
        assert source
        tables.append(read_own_table(source))
    columns = list(dict.fromkeys(column for rows in tables for row in rows[:1] for column in row))

    def lines(rows: list[dict[str, str]]) -> list[str]:
        return ["\t".join(format_cell(row.get(column)) for column in columns) for row in rows]

    return write_with_traits(path, cohort, columns, zip(members, map(lines, tables), strict=True))
