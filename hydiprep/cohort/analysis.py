"""Writing all of a cohort's tables."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydiprep.bids.dataset import listing
from hydiprep.cohort.harmonisation import design
from hydiprep.cohort.harmonisation.harmoniser import Harmoniser, save_harmonisers
from hydiprep.cohort.inference.hypotheses import Hypothesis, warnings_of
from hydiprep.cohort.tables import audit, measures
from hydiprep.cohort.tables.measures import Measures
from hydiprep.cohort.tables.members import ID_COLUMNS, Cohort
from hydiprep.cohort.tables.quality import quality_table
from hydiprep.io.atomic import write_bytes
from hydiprep.io.tables import write_table

_TEST_FILES = (
    *("seg-*_test-*_stats.tsv", "test-*_scans.tsv", "space-*_desc-skeleton_mask.nii.gz"),
    *(f"space-*_model-*_{end}.*" for end in ("statmap", "projected", "mask", "clusters", "design")),
)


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
    cohort: Cohort,
    covariates: Sequence[str],
    hypotheses: Sequence[Hypothesis] = (),
    references: Mapping[str, str] | None = None,
    saved: dict[str, Harmoniser] | None = None,
    include_failed: bool = False,
) -> Results:
    """With ``saved``, that harmonisation is applied, and none is learnt."""
    folder = cohort.out_dir / "group"
    results = Results(quality_table(cohort.members), *audit.audit_protocols(cohort.members))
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
    if saved is None:
        harmonisers = _learn(cohort, results, covariates, references or {}, include_failed)
    else:
        harmonisers = saved
        results.warnings += _beyond(saved, results)
    for name, harmoniser in harmonisers.items():
        if name in results.raw:
            results.harmonised[name], left = harmoniser.apply(results.raw[name])
            results.methods, results.covariates = (
                harmoniser.methods,
                [c.term for c in harmoniser.codings],
            )
            written += _write_forms(folder, cohort, name, results.harmonised[name], "combat")
            if left and (saved or references):
                results.warnings.append(
                    "not harmonised, as their site or a covariate is missing, or is not among those"
                    f" that were learnt: {listing(left)}."
                )
    if saved and results.methods:
        results.methods += " It had been learnt earlier, and was applied unchanged."
    for outdated in set(folder.glob("seg-*_scalarstats.tsv")) - set(written):
        outdated.unlink()
    _keep_harmonisers(folder / "harmonisation.json", harmonisers)
    _run_tests(folder, results, hypotheses)
    results.warnings = list(dict.fromkeys(results.warnings))
    return results


def _learn(
    cohort: Cohort,
    results: Results,
    covariates: Sequence[str],
    references: Mapping[str, str],
    include_failed: bool,
) -> dict[str, Harmoniser]:
    harmonisers = {}
    for name, raw in results.raw.items():
        plan, messages = design.build_design(
            raw.members, covariates, cohort.levels, references, include_failed
        )
        results.warnings += messages
        if plan:
            harmonisers[name] = Harmoniser.learn(raw, plan, _methods(plan, covariates, references))
    if harmonisers and not covariates and not references:
        results.warnings.append(
            "no --covariates were given, so harmonisation also removes any group difference"
            " between sites."
        )
    return harmonisers


def _methods(plan: design.Design, covariates: Sequence[str], references: Mapping[str, str]) -> str:
    kept = f", keeping the effects of {', '.join(covariates)}" if covariates else ""
    text = (
        "Regional means and medians were harmonised across sites with ComBat [@johnson2007;"
        f" @fortin2017]{kept}."
    )
    if plan.terms:
        text += f" The model took {'; '.join(plan.terms)}."
    if len({member.subject for member in plan.members}) < len(plan.members):
        text += " It had a random intercept for each subject."
    if references:
        group = " and ".join(f"{key} {value}" for key, value in references.items())
        text += f" It was learnt on the {len(plan.members)} scans with {group}."
    return text


def _beyond(saved: dict[str, Harmoniser], results: Results) -> Iterator[str]:
    for name, raw in results.raw.items():
        if name not in saved:
            yield f"the saved harmonisation has no {name}, so that is not harmonised."
            continue
        yield from audit.changed_protocols(saved[name].protocols, raw.members)
        if unknown := saved[name].unknown_measures(raw):
            yield f"the saved harmonisation of {name} lacks some rows of {unknown}, which are n/a."


def _keep_harmonisers(path: Path, harmonisers: dict[str, Harmoniser]) -> None:
    """Published values may rest on an earlier file, so one that differs is kept under its hash."""
    earlier = path.read_bytes() if path.exists() else None
    if harmonisers:
        save_harmonisers(path, harmonisers)
    if earlier and not (harmonisers and path.read_bytes() == earlier):
        name = f"harmonisation-{hashlib.sha256(earlier).hexdigest()[:8]}.json"
        write_bytes(path.with_name("outdated") / name, earlier)
        if not harmonisers:
            path.unlink()


def _run_tests(folder: Path, results: Results, hypotheses: Sequence[Hypothesis]) -> None:
    # The results of an earlier run may be of other scans, so they must not stay beside these.
    for outdated in [path for pattern in _TEST_FILES for path in folder.glob(pattern)]:
        (folder / "outdated").mkdir(exist_ok=True)
        outdated.replace(folder / "outdated" / outdated.name)
    results.hypotheses = list(hypotheses)
    for hypothesis in hypotheses:
        results.warnings += warnings_of(hypothesis)
        if hypothesis.refusal:
            continue
        from hydiprep.cohort.inference import regional  # statsmodels takes a second to load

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
            results.warnings += regional.wild_values(raw, hypothesis)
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
