"""The tables, tests and page of the group level, on a simulated cohort."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.formula.api as smf

from hydiprep.bids.records import load_record
from hydiprep.findings import finding
from tests.browser import opened
from tests.cases.cohorts import group, reported, white_po
from tests.commands import command, participant
from tests.support import checksums, dwimap, load, statistic, table

SITE = "<img src=x onerror=alert(1)></script>"


def test_one_flag_finds_the_group_effect(cohort):
    labels = table(cohort[0] / "participants.tsv").group.replace("patient", SITE)
    group(cohort, "--test", "group", "site", group=labels, status=1)
    assert reported(cohort, "test-refused").startswith("site ")
    rows = table(cohort[1] / "group/seg-tissue_test-group_stats.tsv")
    (row,) = rows.query("region == 'WM' and param == 'po'").itertuples()
    fit = smf.ols("mean ~ I(group != 'control') + site", white_po(cohort)).fit()
    assert (row.effect, row.p) == pytest.approx((fit.params.iloc[1], fit.pvalues.iloc[1]), rel=1e-4)
    assert row.q < 0.01 and row.effect < 0 and row.contrast == f"{SITE} - control"
    assert "@benjamini1995" in (cohort[1] / "logs/CITATION.md").read_text()
    assert "no column grupo" in group(cohort, "--test", "grupo", status=2)
    group(cohort)
    assert not list((cohort[1] / "group").glob("*_stats.tsv"))


def test_long_wide_and_summary_tables_agree_with_the_images(cohort):
    group(cohort)
    out, long = cohort[1], white_po(cohort)
    wide = table(out / "group/seg-tissue_desc-wide_scalarstats.tsv").set_index("participant_id")
    assert (
        long["mean"]["sub-04"]
        == wide.WM_both_qspace_po["sub-04"]
        == statistic(out, "sub-04", "tissue", "qspace", "po")["WM"]
    )
    assert (
        long.age.tolist()
        == wide.age.tolist()
        == table(cohort[0] / "participants.tsv").age.tolist()[:12]
    )
    voxels = np.concatenate(
        [dwimap(out, s, "qspace", "po")[load(out, s, "seg-tissue_dseg") == 2] for s in long.index]
    )
    summary = (
        table(out / "group/seg-tissue_desc-summary_scalarstats.tsv").set_index("region").loc["WM"]
    )
    assert (summary.qspace_po_mean, summary.qspace_po_sd) == pytest.approx(
        (voxels.mean(), voxels.std(ddof=1)), rel=1e-5
    )
    assert table(out / "group/missing.tsv")[["participant_id", "status"]].values.tolist() == [
        ["sub-13", "missing"]
    ]
    assert table(out / "group/protocols.tsv")[["site", "b_max", "n_scans"]].values.tolist() == [
        ["site1", 9375, 6],
        ["site2", 6000, 6],
    ]


def test_outliers_and_incomparable_measures_are_flagged(cohort):
    for name, old, new in (
        ("dwi/sub-03_desc-qc_metrics.json", '"SNRb0": 2', '"SNRb0": '),
        ("log/sub-03_record.json", '"po_bmax": 6000.0', '"po_bmax": null'),
        ("log/sub-03_record.json", '"hmrf"', '"fast"'),
    ):
        path = cohort[1] / "sub-03" / name
        path.write_text(path.read_text().replace(old, new))
    group(cohort)
    differences = reported(cohort, "protocols-differ")
    assert "--po-bmax 6000" in differences and "segmenter" in differences
    assert "sub-03" in reported(cohort, "quality-outliers")
    assert table(cohort[1] / "group/qc.tsv").set_index(
        "participant_id"
    ).outliers.dropna().to_dict() == {"sub-03": "snr_b0"}


@pytest.mark.parametrize(
    ("covariate", "sentence"), [("height", "no column height"), ("age", "also '40y'")]
)
def test_a_mistaken_covariate_is_refused_before_anything_is_overwritten(
    cohort, covariate, sentence
):
    group(cohort)
    before = checksums(cohort[1] / "group")
    assert sentence in group(cohort, "--covariates", covariate, status=2, age=["40y", *range(12)])
    assert sentence in command(
        "hydiprep-slurm", *cohort, "--covariates", covariate, "--dry-run", status=2
    )
    assert checksums(cohort[1] / "group") == before


def test_a_scan_that_was_rerun_with_fewer_models_is_not_lost_silently(cohort):
    said = participant(*cohort, "--participant-label", "01", "--preprocessed", "--models", "shells")
    assert "whose tensor, qspace, segmentation, tables it leaves out" in said
    group(cohort)
    assert "sub-01" in reported(cohort, "not-in-tables")
    differences = reported(cohort, "protocols-differ").splitlines()
    assert any(line.startswith("models ") for line in differences)


def test_findings_have_their_codes_in_the_table_on_the_page_and_on_the_terminal(cohort):
    ages = ["89+", *range(40, 88, 4)]
    said = group(cohort, "--covariates", "age", age=ages, site=[SITE] + ["a", "b"] * 6)
    assert "(site-too-small)" in said and SITE in reported(cohort, "site-too-small")
    page = (cohort[1] / "group.html").read_text()
    assert "<code>site-too-small</code>" in page and SITE not in page
    assert "(covariate-capped)" in group(cohort, "--covariates", "age", site=["b", "a"] * 6 + ["a"])
    rows = table(cohort[1] / "group/findings.tsv")
    assert list(rows.columns) == ["code", "severity", "message"]
    assert rows.iloc[-1].tolist()[:2] == ["covariate-capped", "note"]
    assert "sub-13" in reported(cohort, "scans-missing") and not reported(cohort, "site-too-small")


def test_the_quality_table_lists_each_code_of_a_scan_once_the_most_serious_first(cohort):
    note, warning = finding("region-empty", regions="CCg"), finding("low-snr", snr=4)
    planted = {"sub-01": [note, warning, finding("low-snr", snr=3)], "sub-02": []}
    for prefix, findings in planted.items():
        replace(load_record(cohort[1], prefix), findings=findings).save(cohort[1])
    group(cohort)
    codes = table(cohort[1] / "group/qc.tsv").codes.fillna("n/a")
    assert codes[:2].tolist() == ["low-snr,region-empty", "n/a"]


@pytest.mark.browser
def test_the_page_plots_the_group_effect(cohort):
    labels = table(cohort[0] / "participants.tsv").group.replace("patient", SITE)
    group(cohort, "--test", "group", "site", group=labels, status=1)
    with opened(cohort[1] / "group.html") as page:
        assert f"WM: {SITE} - control" in page.find_element("id", "forest").text
        assert len(page.find_elements("css selector", "#forest circle")) == 3


@pytest.mark.browser
def test_the_cohort_page_plots_sorts_and_keeps_text_as_text(cohort):
    group(cohort, "--covariates", "group", site=np.resize([SITE, "=cmd()"], 13))
    assert set(white_po(cohort).site) == {SITE, "'=cmd()"}
    with opened(cohort[1] / "group.html") as page:
        assert SITE in page.find_element("id", "legend").text
        assert len(page.find_elements("css selector", "#plots svg")) == 2
        assert len(page.find_elements("css selector", "#plots title")) == 2 * 3 * 2
        before = page.find_element("id", "plots").text
        page.find_element("css selector", "option[value=tensor_md_all]").click()
        assert page.find_element("id", "plots").text != before
        for falling in (False, True):
            page.find_element("css selector", "#quality th:nth-child(6)").click()
            snr = [
                float(cell.text)
                for cell in page.find_elements("css selector", "#quality td:nth-child(6)")
            ]
            assert snr == sorted(snr, reverse=falling) and len(set(snr)) > 1
        assert (
            page.find_element("link text", "sub-02").get_attribute("href")
            == (cohort[1] / "sub-02.html").as_uri() + "#sub-02"
        )
