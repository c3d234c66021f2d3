"""Harmonisation, and the group level on a simulated cohort."""

import shutil

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from neuroCombat import neuroCombat

from hydiprep.bids.dataset import Dataset
from hydiprep.cohort import combat
from hydiprep.cohort.tables.members import gather_cohort
from hydiprep.errors import UsageError
from tests.browser import opened
from tests.figures import figure
from tests.support import QUICK, call, checksums, dwimap, load, participant, statistic, table

SITE = "<img src=x onerror=alert(1)></script>"


def simulated_table(rng, n=240):
    site = np.arange(n) % 3
    group = rng.random(n) < 0.3 + 0.2 * (np.arange(n) % 3)
    age = rng.uniform(20, 70, n)
    noise = rng.normal(size=(n, 12)) * np.array([0.7, 1, 1.5])[site, None]
    return (
        10
        + np.outer(site, rng.normal(2, 0.3, 12))
        + 1.5 * group[:, None]
        + 0.02 * age[:, None]
        + noise,
        site,
        group,
        age,
    )


def test_combat_is_neurocombats(rng):
    values, site, group, age = simulated_table(rng, 45)
    theirs = neuroCombat(
        values.T,
        pd.DataFrame({"site": site, "group": group * 1, "age": age}),
        "site",
        ["group"],
        ["age"],
    )["data"].T
    np.testing.assert_allclose(
        combat(values, site, np.column_stack([group, age])), theirs, atol=2e-3
    )


def test_combat_keeps_a_group_effect_that_is_uneven_over_sites(rng):
    values, site, group, age = simulated_table(rng)
    values[rng.random(values.shape) < 0.05], values[:, 0] = np.nan, 3.0
    result = combat(values, site, np.column_stack([group, age]))
    effects = np.linalg.lstsq(
        np.column_stack([site, group, age, np.ones(240)]), np.nanmean(result[:, 1:], axis=1)
    )[0]
    assert abs(effects[0]) < 0.2 * 2 and effects[1] == pytest.approx(1.5, rel=0.15)
    np.testing.assert_array_equal(np.isnan(result), np.isnan(values))
    assert (result[:, 0] == 3).all()
    with pytest.raises(UsageError, match="confounded"):
        combat(values, site, 2.0 * site)


def test_subjects_who_travel_show_how_sites_differ(rng):
    """The second site's own subjects are truly higher, which only the travellers can tell."""
    people = rng.normal(0, 1, (40, 6)) + 1.5 * (np.arange(40) >= 20)[:, None]
    travellers = np.r_[0:10, 30:40]
    subjects = np.r_[0:40, travellers]
    site = np.r_[np.arange(40) >= 20, travellers < 20]
    values = people[subjects] + 2.0 * site[:, None] + rng.normal(0, 0.05, (60, 6))

    def left(result):
        return abs(
            np.mean((result[40:] - result[travellers]) * np.where(site[40:], 1, -1)[:, None])
        )

    assert left(combat(values, site, subjects=subjects)) < 0.1 < 0.3 < left(combat(values, site))


def test_combat_with_regions_that_some_sites_or_groups_lack(rng):
    values, site, _, _ = simulated_table(rng, 60)
    level = np.arange(60) // 20
    values[site > 0, 0] = values[site == 0, 1] = values[level == 0, 2] = np.nan
    result = combat(values, site, np.column_stack([level == 1, level == 2]))
    np.testing.assert_array_equal(np.isnan(result), np.isnan(values))
    np.testing.assert_array_equal(result[:, 0], values[:, 0])
    assert np.nanmean(result[:, 1]) == pytest.approx(np.nanmean(values[:, 1]))


@pytest.fixture(scope="module")
def processed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cohort")
    effects = ("--site-effect", 0.12, "--group-effect", 0.1, "--variation", 0.005)
    call(
        "hydiprep-phantom",
        folder / "bids",
        "--subjects",
        13,
        "--scheme",
        "hydi",
        "eightshell",
        "--voxel-size",
        5,
        "--shape",
        36,
        42,
        3,
        *effects,
        "--no-truth",
    )
    participant(
        folder / "bids",
        folder / "out",
        *QUICK,
        "--po-bmax",
        6000,
        "--participant-label",
        *(f"{n:02}" for n in range(1, 13)),
    )
    return folder


@pytest.fixture
def cohort(processed, tmp_path):
    for name in ("bids", "out"):
        shutil.copytree(processed / name, tmp_path / name)
    return tmp_path / "bids", tmp_path / "out"


def group(cohort, /, *options, status=0, **columns):
    path = cohort[0] / "participants.tsv"
    table(path).assign(**columns).to_csv(path, sep="\t", index=False)
    return call("hydiprep", *cohort, "group", *options, status=status)


def white_po(cohort, desc=""):
    rows = table(cohort[1] / f"group/seg-tissue{desc}_scalarstats.tsv")
    return rows.query("region == 'WM' and param == 'po'").set_index("participant_id")


def test_patients_have_no_say_in_a_harmonisation_by_reference(cohort):
    reference = ("--reference", "group=Control")
    group(cohort, *reference)
    everyone = white_po(cohort, "_desc-combat")
    controls = everyone.index[everyone.group == "control"]
    assert everyone["mean"].notna().all()
    group(cohort, "--participant-label", *controls)
    np.testing.assert_allclose(white_po(cohort, "_desc-combat")["mean"], everyone["mean"][controls])
    assert "no scan has the group well" in group(cohort, "--reference", "group=well", status=2)


def test_a_saved_harmonisation_takes_new_scans_and_changes_no_value(cohort):
    first, saved = [f"{n:02}" for n in range(1, 11)], cohort[1] / "group/harmonisation.json"
    group(cohort, "--covariates", "age", "group", "--participant-label", *first)
    before, text = (
        table(cohort[1] / "group/seg-tissue_desc-combat_scalarstats.tsv"),
        saved.read_text(),
    )
    sites = table(cohort[0] / "participants.tsv").site.mask(np.arange(13) == 11, "new")
    assert "learnt: sub-12" in group(cohort, "--harmonisation", saved, site=sites)
    after = table(cohort[1] / "group/seg-tissue_desc-combat_scalarstats.tsv")
    pd.testing.assert_frame_equal(after[: len(before)], before)
    assert list(white_po(cohort, "_desc-combat")["mean"].isna()[10:]) == [False, True]
    assert "ComBat" in (cohort[1] / "logs/CITATION.md").read_text() and saved.read_text() == text
    group(cohort)
    assert [path.read_text() for path in saved.parent.glob("outdated/harm*")] == [text]
    saved.write_text(text.replace('"shifts"', '"lost"'))
    assert "is damaged" in group(cohort, "--harmonisation", saved, status=2)


def test_one_flag_finds_the_group_effect(cohort):
    labels = table(cohort[0] / "participants.tsv").group.replace("patient", SITE)
    said = group(cohort, "--test", "group", "site", group=labels)
    assert "site was not tested: it is confounded with site" in said
    rows = table(cohort[1] / "group/seg-tissue_test-group_stats.tsv")
    (row,) = rows.query("region == 'WM' and param == 'po'").itertuples()
    fit = smf.ols("mean ~ I(group != 'control') + site", white_po(cohort)).fit()
    assert (row.effect, row.p) == pytest.approx((fit.params.iloc[1], fit.pvalues.iloc[1]), rel=1e-4)
    assert row.q < 0.01 and row.effect < 0 and row.contrast == f"{SITE} - control"
    assert "@benjamini1995" in (cohort[1] / "logs/CITATION.md").read_text()
    with opened(cohort[1] / "group.html") as page:
        assert f"WM: {SITE} - control" in page.find_element("id", "forest").text
        assert len(page.find_elements("css selector", "#forest circle")) == 3
    assert "no column grupo" in group(cohort, "--test", "grupo", status=2)
    group(cohort)
    assert not list((cohort[1] / "group").glob("*_stats.tsv"))


def test_the_site_effect_goes_and_the_group_effect_stays(cohort):
    said = group(cohort, "--covariates", "Group")

    def effect(rows, column):
        return np.diff(rows.groupby(column)["mean"].mean())[0]

    raw, harmonised = white_po(cohort), white_po(cohort, "_desc-combat")
    assert effect(raw, "site") > 0.01 and effect(raw, "group") < -0.008
    assert figure("site effect left", abs(effect(harmonised, "site") / effect(raw, "site"))) < 0.2
    assert figure(
        "group effect kept", effect(harmonised, "group") / effect(raw, "group")
    ) == pytest.approx(1, rel=0.15)
    assert (
        "b_max differs" in said
        and "diffusion_time differs" in said
        and "po_bmax differs" not in said
    )
    assert "ComBat" in (cohort[1] / "logs/CITATION.md").read_text()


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
    said = group(cohort)
    assert "--po-bmax 6000" in said and "segmenter differs" in said
    assert table(cohort[1] / "group/qc.tsv").set_index(
        "participant_id"
    ).outliers.dropna().to_dict() == {"sub-03": "snr_b0"}


def test_a_site_of_one_is_left_out_of_harmonisation_only(cohort):
    assert "site lone has one subject" in group(
        cohort, "--site-column", "scanner", scanner=["lone"] + ["a", "b"] * 6
    )
    assert white_po(cohort, "_desc-combat")["mean"].isna().tolist() == [True] + [False] * 11
    assert white_po(cohort)["mean"].notna().all()


def test_a_confounded_covariate_still_gives_the_raw_tables(cohort):
    group(cohort)
    assert "field is confounded with site" in group(
        cohort, "--covariates", "field", field=np.resize([1.5, 3], 13)
    )
    assert len(white_po(cohort)) == 12 and not list(cohort[1].glob("group/*combat*"))


@pytest.mark.parametrize(
    ("covariate", "sentence"), [("height", "no column height"), ("age", "also '40y'")]
)
def test_a_mistaken_covariate_is_refused_before_anything_is_overwritten(
    cohort, covariate, sentence
):
    group(cohort)
    before = checksums(cohort[1] / "group")
    assert sentence in group(cohort, "--covariates", covariate, status=2, age=["40y", *range(12)])
    assert sentence in call(
        "hydiprep-slurm", *cohort, "--covariates", covariate, "--dry-run", status=2
    )
    assert checksums(cohort[1] / "group") == before


def test_a_scan_that_was_rerun_with_fewer_models_is_not_lost_silently(cohort):
    said = participant(*cohort, "--participant-label", "01", "--preprocessed", "--models", "shells")
    assert "whose tensor, qspace, segmentation it leaves out" in said
    said = group(cohort)
    assert (
        "not in the tissue tables; their reports say why: sub-01" in said
        and "models differs" in said
    )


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
            page.find_element("css selector", "#quality th:nth-child(4)").click()
            snr = [
                float(cell.text)
                for cell in page.find_elements("css selector", "#quality td:nth-child(4)")
            ]
            assert snr == sorted(snr, reverse=falling) and len(set(snr)) > 1
        assert (
            page.find_element("link text", "sub-02").get_attribute("href")
            == (cohort[1] / "sub-02.html").as_uri()
        )


def test_a_tested_effect_is_kept_and_reports_only_changes_no_number(cohort):
    group(cohort, "--covariates", "group")
    named = white_po(cohort, "_desc-combat")["mean"]
    group(cohort, "--test", "group")
    pd.testing.assert_series_equal(white_po(cohort, "_desc-combat")["mean"], named)
    before = checksums(cohort[1] / "group", "*stats.tsv")
    group(cohort, "--reports-only")
    assert before.items() <= checksums(cohort[1] / "group", "*stats.tsv").items()


def test_a_saved_harmonisation_warns_of_a_new_protocol(cohort):
    group(cohort)
    saved = ("--harmonisation", cohort[1] / "group/harmonisation.json")
    assert "was learnt with another" not in group(cohort, *saved)
    path = cohort[1] / "sub-03/log/sub-03_record.json"
    path.write_text(path.read_text().replace('"echo_time": 0.122', '"echo_time": 0.08'))
    assert "another echo_time at their site, so it may be wrong for: sub-03" in group(
        cohort, *saved
    )


def test_a_score_that_a_session_lacks_is_not_taken_from_the_subject(tmp_path):
    call("hydiprep-phantom", tmp_path, "--subjects", 2, "--sessions", 2, "--shape", 4, 4, 4)
    (tmp_path / "sub-01/sub-01_sessions.tsv").write_text("session_id\tsite\nses-1\tn/a\nses-3\tb\n")
    found = gather_cohort(Dataset(tmp_path), tmp_path / "out", (), (), None)
    assert [row["site"] for row in found.absent] == [None, None, "site1", "site1"]
    assert found.notes == ["their sessions.tsv has no row for: sub-01_ses-2."]
