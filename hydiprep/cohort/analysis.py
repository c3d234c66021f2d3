"""The steps that write a cohort's tables: gathering, harmonisation and the regional tests."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from pathlib import Path
from typing import Any

from hydiprep.bids.dataset import listing
from hydiprep.cohort.harmonisation.design import build_design, describe_design
from hydiprep.cohort.harmonisation.harmoniser import Harmoniser, save_harmonisers
from hydiprep.cohort.inference.hypotheses import Hypothesis
from hydiprep.cohort.inference.selection import Selection
from hydiprep.cohort.tables import audit, measures
from hydiprep.cohort.tables.declared import gather_declared_tables
from hydiprep.cohort.tables.measures import Measures
from hydiprep.cohort.tables.members import ID_COLUMNS, Cohort, prefixes_of
from hydiprep.cohort.tables.quality import quality_table
from hydiprep.findings import Finding, finding
from hydiprep.io.tables import write_table


@dataclass
class Results:
    """What `analyse_cohort` found, for the page and the terminal.

    Attributes
    ----------
    quality, protocols : list of dict
        The rows of qc.tsv and of protocols.tsv.
    findings : list of Finding
    raw, harmonised : dict
        The `Measures` of each segmentation, before and after harmonisation.
    methods, test_methods : str
        The sentences on harmonisation, and on the tests, for the methods paragraph.
    covariates : list of str
        How harmonisation coded each covariate.
    hypotheses : list of Hypothesis
    tests : dict
        The rows of each test's table, by the names of the test and of the segmentation.
    selection : Selection
    """

    quality: list[dict[str, Any]]
    protocols: list[dict[str, Any]]
    findings: list[Finding]
    raw: dict[str, Measures] = field(default_factory=dict)
    harmonised: dict[str, Measures] = field(default_factory=dict)
    methods: str = ""
    test_methods: str = ""
    covariates: list[str] = field(default_factory=list)
    hypotheses: list[Hypothesis] = field(default_factory=list)
    tests: dict[tuple[str, str], list[dict[str, Any]]] = field(default_factory=dict)
    selection: Selection = field(default_factory=Selection)


def analyse_cohort(
    folder: Path,
    cohort: Cohort,
    covariates: Sequence[str],
    hypotheses: Sequence[Hypothesis] = (),
    references: Mapping[str, str] | None = None,
    saved: dict[str, Harmoniser] | None = None,
    include_failed: bool = False,
    selection: Selection | None = None,
) -> Results:
    """Write the cohort's tables to a folder.

    Parameters
    ----------
    folder : Path
    cohort : Cohort
    covariates : sequence of str
        The columns whose effects harmonisation must keep.
    hypotheses : sequence of Hypothesis
        What to test in each region.
    references : mapping, optional
        Harmonisation is learnt only from the scans that have these values.
    saved : dict, optional
        An earlier harmonisation of each segmentation. It is applied, and none is learnt.
    include_failed : bool
        Whether harmonisation learns from scans whose verdict is ``fail``.
    selection : Selection, optional
        The regions and measures to test. The tables of measures keep all.
    """
    protocols, differences = audit.audit_protocols(cohort.members)
    results = Results(
        quality_table(cohort.with_results), protocols, [*differences, *cohort.findings]
    )
    results.selection = selection or Selection()
    _write_overviews(folder, cohort, results)
    results.findings += gather_declared_tables(cohort, folder)
    _gather_measures(cohort, results)

    if saved is None:
        harmonisers = _learn(cohort, results, covariates, references or {}, include_failed)
    else:
        harmonisers = saved
        results.findings += _check_saved(saved, results.raw)
    not_covered = _harmonise(results, harmonisers)
    # Otherwise, the findings of `build_design` have already named these scans.
    if saved or references:
        results.findings += not_covered
    if saved and results.methods:
        results.methods += " This model had been fitted earlier, and was applied unchanged."
    _write_measures(folder, cohort, results)
    save_harmonisers(folder / "harmonisation.json", harmonisers)

    results.hypotheses = list(hypotheses)
    for hypothesis in hypotheses:
        results.findings += hypothesis.findings
        if not hypothesis.refusal:
            _run_test(folder, results, hypothesis)
    if results.test_methods:
        from hydiprep.cohort.inference.regional import CORRECTION

        sentences = results.test_methods, results.selection.methods, CORRECTION
        results.test_methods = " ".join(filter(None, sentences))
    return results


def _write_overviews(folder: Path, cohort: Cohort, results: Results) -> None:
    # A table without rows still gets a header.
    write_table(folder / "qc.tsv", results.quality, None if results.quality else ID_COLUMNS)
    write_table(
        folder / "protocols.tsv", results.protocols, None if results.protocols else ["site"]
    )
    write_table(folder / "missing.tsv", cohort.missing, (*ID_COLUMNS, "status", "reason"))


def _gather_measures(cohort: Cohort, results: Results) -> None:
    for segmentation in measures.segmentation_names(cohort):
        raw = measures.read_measures(cohort, segmentation)
        results.raw[segmentation] = raw
        present = set(prefixes_of(raw.members))
        pooled = [own for own in cohort.members if not own.why_apart(segmentation=segmentation)]
        lacking = [prefix for prefix in prefixes_of(pooled) if prefix not in present]
        is_cut = raw.is_cut & (raw.statistic("n_voxels") > 0)
        if is_cut.any():
            regions = {own.region for own in compress(raw.features(), is_cut.any(axis=0))}
            scans = prefixes_of(compress(raw.members, is_cut.any(axis=1)))
            results.findings.append(
                finding(
                    "regions-left-out",
                    segmentation=segmentation,
                    regions=listing(sorted(regions)),
                    scans=listing(scans),
                )
            )
        if lacking:
            results.findings.append(
                finding("not-in-tables", segmentation=segmentation, scans=listing(lacking))
            )


def _learn(
    cohort: Cohort,
    results: Results,
    covariates: Sequence[str],
    references: Mapping[str, str],
    include_failed: bool,
) -> dict[str, Harmoniser]:
    """Return the harmonisation of each segmentation for which one can be learnt."""
    harmonisers = {}
    for segmentation, raw in results.raw.items():
        design, findings = build_design(
            raw.members, covariates, cohort.levels, references, include_failed
        )
        results.findings += findings
        if design:
            methods = describe_design(design, covariates, references)
            harmonisers[segmentation] = Harmoniser.learn(raw, design, methods)
    if harmonisers and not covariates and not references:
        results.findings.append(finding("no-covariates"))
    return harmonisers


def _check_saved(saved: dict[str, Harmoniser], tables: dict[str, Measures]) -> Iterator[Finding]:
    """Report whatever this cohort has that a saved harmonisation has not seen."""
    for segmentation, raw in tables.items():
        if segmentation not in saved:
            yield finding("saved-segmentation-missing", segmentation=segmentation)
            continue
        yield from audit.changed_protocols(saved[segmentation].protocols, raw.members)
        unknown = saved[segmentation].unknown_measures(raw)
        if unknown:
            yield finding(
                "saved-measures-missing", segmentation=segmentation, measures=listing(unknown)
            )


def _harmonise(results: Results, harmonisers: dict[str, Harmoniser]) -> list[Finding]:
    """Add the harmonised measures to the results. Return findings on the scans not covered."""
    findings = []
    for segmentation, harmoniser in harmonisers.items():
        if segmentation not in results.raw:
            continue
        results.harmonised[segmentation], not_covered = harmoniser.apply(results.raw[segmentation])
        results.methods = harmoniser.methods
        results.covariates = [coding.term for coding in harmoniser.codings]
        if not_covered:
            findings.append(finding("scans-not-covered", scans=listing(not_covered)))
    return findings


def _write_measures(folder: Path, cohort: Cohort, results: Results) -> None:
    """Write every form of each segmentation's table."""

    def path(segmentation: str, desc: str = "") -> Path:
        entity = f"_desc-{desc}" if desc else ""
        return folder / f"seg-{segmentation}{entity}_scalarstats.tsv"

    for name, raw in results.raw.items():
        measures.write_long(path(name), cohort, raw)
        measures.write_wide(path(name, "wide"), cohort, raw)
        write_table(path(name, "summary"), measures.summarise(raw))
    for name, harmonised in results.harmonised.items():
        measures.write_long(path(name, "combat"), cohort, harmonised)
        measures.write_wide(path(name, "combatwide"), cohort, harmonised)


def _run_test(folder: Path, results: Results, hypothesis: Hypothesis) -> None:
    """Test one hypothesis in every segmentation, and write its tables."""
    # Imported only when needed, because statsmodels takes a second to load.
    from hydiprep.cohort.inference import regional

    scans = [{"scan": prefix, "used": "yes"} for prefix in prefixes_of(hypothesis.members)]
    for prefix, reason in hypothesis.left_out.items():
        scans.append({"scan": prefix, "used": "no", "reason": reason})
    write_table(folder / f"test-{hypothesis.label}_scans.tsv", scans, ("scan", "used", "reason"))

    for segmentation, raw in results.raw.items():
        chosen = results.selection.apply(raw)
        if not chosen.keys and results.selection:
            continue
        rows = regional.regional_tests(chosen, hypothesis)
        results.tests[hypothesis.name, segmentation] = rows
        path = folder / f"seg-{segmentation}_test-{hypothesis.label}_stats.tsv"
        write_table(path, rows, regional.COLUMNS)
        results.findings += regional.coverage_findings(rows, hypothesis)
        results.findings += regional.wild_values(raw, hypothesis)
        if not any("p" in row for row in rows):
            results.findings.append(
                finding("no-p-values", test=hypothesis.name, segmentation=segmentation)
            )
    tested = [
        (segmentation, row)
        for (test, segmentation), rows in results.tests.items()
        for row in rows
        if test == hypothesis.name and "p" in row
    ]
    if not results.raw:
        results.findings.append(finding("no-regional-tables", test=hypothesis.name))
    elif untested := results.selection.untested(tested):
        names = listing(untested)
        results.findings.append(finding("selection-not-tested", test=hypothesis.name, names=names))
    if tested:
        results.test_methods = f"{results.test_methods} {regional.describe(hypothesis)}".strip()
