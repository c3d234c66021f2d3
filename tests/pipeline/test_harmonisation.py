"""Harmonisation at the group level, on a simulated cohort."""

import numpy as np
import pandas as pd
import pytest

from tests.cases.cohorts import group, reported, white_po
from tests.figures import figure
from tests.support import checksums, table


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
    group(cohort, "--harmonisation", saved, site=sites)
    assert "sub-12" in reported(cohort, "scans-not-covered")
    after = table(cohort[1] / "group/seg-tissue_desc-combat_scalarstats.tsv")
    pd.testing.assert_frame_equal(after[: len(before)], before)
    assert list(white_po(cohort, "_desc-combat")["mean"].isna()[10:]) == [False, True]
    assert "ComBat" in (cohort[1] / "logs/CITATION.md").read_text() and saved.read_text() == text
    group(cohort)
    assert [path.read_text() for path in saved.parent.glob("outdated/harm*")] == [text]
    saved.write_text(text.replace('"shifts"', '"lost"'))
    assert "is damaged" in group(cohort, "--harmonisation", saved, status=2)


def test_the_site_effect_goes_and_the_group_effect_stays(cohort):
    group(cohort, "--covariates", "Group")

    def effect(rows, column):
        return np.diff(rows.groupby(column)["mean"].mean())[0]

    raw, harmonised = white_po(cohort), white_po(cohort, "_desc-combat")
    assert effect(raw, "site") > 0.01 and effect(raw, "group") < -0.008
    assert figure("site effect left", abs(effect(harmonised, "site") / effect(raw, "site"))) < 0.2
    assert figure(
        "group effect kept", effect(harmonised, "group") / effect(raw, "group")
    ) == pytest.approx(1, rel=0.15)
    differing = {line.split()[0] for line in reported(cohort, "protocols-differ").splitlines()}
    assert {"b_max", "diffusion_time"} <= differing and "po_bmax" not in differing
    assert "ComBat" in (cohort[1] / "logs/CITATION.md").read_text()


def test_a_site_of_one_is_left_out_of_harmonisation_only(cohort):
    group(cohort, "--site-column", "scanner", scanner=["lone"] + ["a", "b"] * 6)
    assert "lone" in reported(cohort, "site-too-small")
    assert white_po(cohort, "_desc-combat")["mean"].isna().tolist() == [True] + [False] * 11
    assert white_po(cohort)["mean"].notna().all()


def test_a_confounded_covariate_still_gives_the_raw_tables(cohort):
    group(cohort)
    group(cohort, "--covariates", "field", field=np.resize([1.5, 3], 13))
    assert "field" in reported(cohort, "covariate-confounded")
    assert len(white_po(cohort)) == 12 and not list(cohort[1].glob("group/*combat*"))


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
    group(cohort, *saved)
    assert not reported(cohort, "saved-protocol-differs")
    path = cohort[1] / "sub-03/log/sub-03_record.json"
    path.write_text(path.read_text().replace('"echo_time": 0.122', '"echo_time": 0.08'))
    group(cohort, *saved)
    message = reported(cohort, "saved-protocol-differs")
    assert "echo_time" in message and "sub-03" in message
