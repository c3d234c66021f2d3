"""The steps that write a cohort's tables: gathering, harmonisation and the regional tests."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydiprep.bids.dataset import listing
from hydiprep.cohort.harmonisation.design import build_design, describe_design
from hydiprep.cohort.harmonisation.harmoniser import Harmoniser, save_harmonisers
from hydiprep.cohort.inference.hypotheses import Hypothesis
from hydiprep.cohort.tables import audit, measures
from hydiprep.cohort.tables.declared import gather_declared_tables
from hydiprep.cohort.tables.measures import Measures
from hydiprep.cohort.tables.members import ID_COLUMNS, Cohort, prefixes_of
from hydiprep.cohort.tables.quality import quality_table
from hydiprep.findings import Finding, finding
from hydiprep.io.tables import write_table

# The files that the regional and voxel-wise tests write.
_TEST_FILES = (
    "seg-*_test-*_stats.tsv",
    "test-*_scans.tsv",
    "space-*_desc-skeleton_mask.nii.gz",
    "space-*_model-*_statmap.*",
    "space-*_model-*_projected.*",
    "space-*_model-*_mask.*",
    "space-*_model-*_clusters.*",
    "space-*_model-*_design.*",
)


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


def analyse_cohort(
    cohort: Cohort,
    covariates: Sequence[str],
    hypotheses: Sequence[Hypothesis] = (),
    references: Mapping[str, str] | None = None,
    saved: dict[str, Harmoniser] | None = None,
    include_failed: bool = False,
) -> Results:
    """Write the cohort's tables to the folder ``group`` of its results.

    Parameters
    ----------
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
    """
    folder = cohort.out_dir / "group"
    protocols, differences = audit.audit_protocols(cohort.members)
    results = Results(quality_table(cohort.members), protocols, [*differences, *cohort.findings])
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

    _set_aside_tests(folder)
    results.hypotheses = list(hypotheses)
    for hypothesis in hypotheses:
        results.findings += hypothesis.findings
        if not hypothesis.refusal:
            _run_test(folder, results, hypothesis)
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
        lacking = [prefix for prefix in prefixes_of(cohort.members) if prefix not in present]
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
    """Write every form of each segmentation's table, and delete the tables of earlier runs."""

    def path(segmentation: str, desc: str = "") -> Path:
        entity = f"_desc-{desc}" if desc else ""
        return folder / f"seg-{segmentation}{entity}_scalarstats.tsv"

    written = set()
    for name, raw in results.raw.items():
        written.add(measures.write_long(path(name), cohort, raw))
        written.add(measures.write_wide(path(name, "wide"), cohort, raw))
        written.add(write_table(path(name, "summary"), measures.summarise(raw)))
    for name, harmonised in results.harmonised.items():
        written.add(measures.write_long(path(name, "combat"), cohort, harmonised))
        written.add(measures.write_wide(path(name, "combatwide"), cohort, harmonised))
    for outdated in set(folder.glob("seg-*_scalarstats.tsv")) - written:
        outdated.unlink()


def _set_aside_tests(folder: Path) -> None:
    """Move the tests of an earlier run to ``outdated``, since they may be of other scans."""
    outdated = folder / "outdated"
    for pattern in _TEST_FILES:
        for path in list(folder.glob(pattern)):
            outdated.mkdir(exist_ok=True)
            path.replace(outdated / path.name)


def _run_test(folder: Path, results: Results, hypothesis: Hypothesis) -> None:
    """Test one hypothesis in every segmentation, and write its tables."""
    # Imported only when needed, because statsmodels takes a second to load.
    from hydiprep.cohort.inference import regional

    scans = [{"scan": prefix, "used": "yes"} for prefix in prefixes_of(hypothesis.members)]
    for prefix, reason in hypothesis.left_out.items():
        scans.append({"scan": prefix, "used": "no", "reason": reason})
    write_table(folder / f"test-{hypothesis.label}_scans.tsv", scans, ("scan", "used", "reason"))

    for segmentation, raw in results.raw.items():
        rows = regional.regional_tests(raw, hypothesis)
        results.tests[hypothesis.name, segmentation] = rows
        path = folder / f"seg-{segmentation}_test-{hypothesis.label}_stats.tsv"
        write_table(path, rows, regional.COLUMNS)
        results.findings += regional.wild_values(raw, hypothesis)
        if not any("p" in row for row in rows):
            results.findings.append(
                finding("no-p-values", test=hypothesis.name, segmentation=segmentation)
            )
    results.test_methods = f"{results.test_methods} {regional.describe(hypothesis)}".strip()
