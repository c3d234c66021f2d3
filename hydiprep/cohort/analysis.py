"""Writing all of a cohort's tables."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydiprep.bids.dataset import listing
from hydiprep.cohort import audit, design, measures
from hydiprep.cohort.hypotheses import Hypothesis, warnings_of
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
    hypotheses: list[Hypothesis] = field(default_factory=list)
    # The rows of each test, by its name and the segmentation's.
    tests: dict[tuple[str, str], list[dict[str, Any]]] = field(default_factory=dict)
    test_methods: str = ""


def analyse_cohort(
    cohort: Cohort, covariates: Sequence[str], hypotheses: Sequence[Hypothesis] = ()
) -> Results:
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
    _run_tests(folder, results, hypotheses)
    return results


def _run_tests(folder: Path, results: Results, hypotheses: Sequence[Hypothesis]) -> None:
    # The tables of an earlier run may be of other scans, so they must not stay beside these.
    for outdated in [*folder.glob("seg-*_test-*_stats.tsv"), *folder.glob("test-*_scans.tsv")]:
        (folder / "outdated").mkdir(exist_ok=True)
        outdated.replace(folder / "outdated" / outdated.name)
    results.hypotheses = list(hypotheses)
    for hypothesis in hypotheses:
        results.warnings += warnings_of(hypothesis)
        if hypothesis.refusal:
            continue
        from hydiprep.cohort import regional  # statsmodels takes a second to load

        scans = [{"scan": member.record.prefix, "used": "yes"} for member in hypothesis.members]
        scans += [
            {"scan": k, "used": "no", "reason": why} for k, why in hypothesis.left_out.items()
        ]
        write_table(
            folder / f"test-{hypothesis.label}_scans.tsv", scans, ("scan", "used", "reason")
        )
        for name, raw in results.raw.items():
            rows = results.tests[hypothesis.name, name] = regional.regional_tests(raw, hypothesis)
            path = folder / f"seg-{name}_test-{hypothesis.label}_stats.tsv"
            write_table(path, rows, regional.COLUMNS)
            if not any("p" in row for row in rows):
                results.warnings.append(
                    f"{hypothesis.name} has no p-value in {name}: too few subjects have values."
                )
        results.test_methods = f"{results.test_methods} {regional.describe(hypothesis)}".strip()


def _write_forms(folder: Path, cohort: Cohort, name: str, found: Measures, desc: str) -> list[Path]:
    def path(form: str) -> Path:
        entity = f"_desc-{desc}{form}" if desc or form else ""
        return folder / f"seg-{name}{entity}_scalarstats.tsv"

    written = [
        measures.write_long(path(""), cohort, found),
        measures.write_wide(path("wide"), cohort, found),
    ]
    return written if desc else [*written, write_table(path("summary"), measures.summarise(found))]
