"""Writing all of a cohort's tables."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydiprep.bids.dataset import listing
from hydiprep.cohort import audit, design, measures
from hydiprep.cohort.measures import Measures
from hydiprep.cohort.members import ID_COLUMNS, Cohort
from hydiprep.io.tables import write_table


@dataclass
class Results:
    quality: list[dict[str, Any]]
    protocols: list[dict[str, Any]]
    warnings: list[str]
    raw: dict[str, Measures] = field(default_factory=dict)
    harmonised: dict[str, Measures] = field(default_factory=dict)
    methods: str = ""
    covariates: list[str] = field(default_factory=list)  # how each was taken


def analyse_cohort(cohort: Cohort, covariates: Sequence[str]) -> Results:
    folder = cohort.out_dir / "group"
    results = Results(audit.quality_table(cohort.members), *audit.audit_protocols(cohort.members))
    results.warnings += cohort.notes
    written = [
        write_table(folder / "qc.tsv", results.quality, None if results.quality else ID_COLUMNS),
        write_table(
            folder / "protocols.tsv", results.protocols, None if results.protocols else ["site"]
        ),
        write_table(folder / "missing.tsv", cohort.missing, (*ID_COLUMNS, "status", "reason")),
    ]
    for name in measures.segmentation_names(cohort):
        raw = results.raw[name] = measures.read_measures(cohort, name)
        written += _write_forms(folder, cohort, name, raw, "")
        tabled = {member.record.prefix for member in raw.members}
        if lacking := [m.record.prefix for m in cohort.members if m.record.prefix not in tabled]:
            results.warnings.append(
                f"not in the {name} tables; their reports say why: {listing(lacking)}."
            )
        plan, messages = design.build_design(raw.members, covariates, cohort.levels)
        results.warnings += [message for message in messages if message not in results.warnings]
        if plan:
            results.covariates = plan.terms
            results.harmonised[name] = design.harmonise(raw, plan)
            written += _write_forms(folder, cohort, name, results.harmonised[name], "combat")
    for outdated in set(folder.glob("seg-*_scalarstats.tsv")) - set(written):
        outdated.unlink()
    if results.harmonised:
        kept = f", keeping the effects of {', '.join(covariates)}" if covariates else ""
        results.methods = (
            "Regional means and medians were harmonised across sites with ComBat [@johnson2007;"
            f" @fortin2017]{kept}."
        )
        if results.covariates:
            results.methods += f" The model took {'; '.join(results.covariates)}."
        if not covariates:
            results.warnings.append(
                "no --covariates were given, so harmonisation also removes any group difference"
                " between sites."
            )
    return results


def _write_forms(folder: Path, cohort: Cohort, name: str, found: Measures, desc: str) -> list[Path]:
    def path(form: str) -> Path:
        entity = f"_desc-{desc}{form}" if desc or form else ""
        return folder / f"seg-{name}{entity}_scalarstats.tsv"

    written = [
        measures.write_long(path(""), cohort, found),
        measures.write_wide(path("wide"), cohort, found),
    ]
    return written if desc else [*written, write_table(path("summary"), measures.summarise(found))]
