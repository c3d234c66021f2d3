"""The tables that stages declare, each with the rows of all the cohort's scans."""

from collections import defaultdict
from pathlib import Path

from hydiprep.bids.dataset import listing
from hydiprep.cohort.tables.measures import write_with_traits
from hydiprep.cohort.tables.members import Cohort, Member, prefixes_of
from hydiprep.findings import Finding, finding
from hydiprep.io.tables import format_cell, read_own_table
from hydiprep.stages import table_suffixes
from hydiprep.stages.tables import SCALAR_STATISTICS


def gather_declared_tables(cohort: Cohort, folder: Path) -> list[Finding]:
    """Write each table under the name that it has after a scan's prefix. Name scans without it."""
    findings = []
    for suffix in table_suffixes():
        if suffix == SCALAR_STATISTICS.suffix:
            continue  # `measures` gathers these, since they are harmonised and tested too.
        written = set()
        for ending, members in _members_by_table(cohort, suffix).items():
            written.add(_gather(cohort, members, folder / ending))
            if lacking := sorted(set(prefixes_of(cohort.members)) - set(prefixes_of(members))):
                table = ending.removesuffix(".tsv")
                findings.append(
                    finding("not-in-tables", segmentation=table, scans=listing(lacking))
                )
        for outdated in {*folder.glob(f"*_{suffix}.tsv"), *folder.glob(f"{suffix}.tsv")} - written:
            outdated.unlink()
    return findings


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
