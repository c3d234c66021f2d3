"""Regional tests: against textbook tests and statsmodels' own formulas."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.multitest import multipletests

from hydiprep.cohort.harmonisation.design import build_design
from hydiprep.cohort.inference.regional import describe, regional_tests
from hydiprep.cohort.tables.columns import check_columns
from hydiprep.cohort.tables.measures import Measures
from hydiprep.cohort.tables.members import Cohort
from hydiprep.cohort.tables.oddities import wild_scans
from hydiprep.errors import UsageError
from tests.cases.regional import frame_test, null_values, results, scans


def test_one_scan_each_is_ordinary_least_squares(rng):
    frame = scans(rng)
    values = 1e-4 * null_values(rng, frame, 6)
    values[:4, 1] = values[frame.site == "b", 2] = np.nan
    ours = results(frame, values, "group")
    for row, y in zip(ours.itertuples(), values.T, strict=True):
        fit = smf.ols("y ~ group + site + age", frame.assign(y=y).dropna()).fit()
        term = "group[T.patient]"
        expected = fit.params[term], fit.pvalues[term], *fit.conf_int().loc[term], fit.nobs
        assert (row.effect, row.p, row.ci_low, row.ci_high, row.n) == pytest.approx(
            expected, rel=1e-6
        )
        assert row.cohen_d == pytest.approx(fit.params[term] / np.sqrt(fit.scale))
    np.testing.assert_allclose(ours.q, multipletests(ours.p, method="fdr_bh")[1])
    assert set(ours.contrast) == {"patient - control"}
    flipped = results(frame, values, "group", references={"group": "Patient"})
    np.testing.assert_allclose(flipped.effect, -ours.effect)


def test_repeated_sessions_are_statsmodels_mixed_model(rng):
    frame = scans(rng, 40, 3)
    values = null_values(rng, frame, 3)
    for name, term in (("group", "group[T.patient]"), ("age", "age")):
        ours = results(frame, values, name, ("age", "group"))
        for row, y in zip(ours.itertuples(), values.T, strict=True):
            with warnings.catch_warnings(action="ignore"):
                model = smf.mixedlm("y ~ group + site + age", frame.assign(y=y), groups="subject")
                fit = model.fit()
            assert row.effect == pytest.approx(fit.params[term], abs=0.002 * row.se)
            assert row.se == pytest.approx(fit.bse[term], rel=0.02)


def test_two_sessions_each_give_the_textbook_t_tests(rng):
    first = scans(rng, 14).assign(site="a")
    frame = pd.concat([first, first.assign(visit="2")])
    values = null_values(rng, frame, 1, between=3)
    before, after = values.reshape(2, -1)
    ill = (first.group == "patient").to_numpy()
    for name, expected in (
        ("session", stats.ttest_rel(after, before)),
        ("group", stats.ttest_ind((before + after)[ill], (before + after)[~ill])),
        ("group:session", stats.ttest_ind((after - before)[ill], (after - before)[~ill])),
    ):
        (row,) = results(frame, values, name, ()).itertuples()
        assert (row.t, row.p, row.df) == pytest.approx((*expected, expected.df), rel=1e-4)


@pytest.mark.parametrize(
    ("change", "refusal"),
    [
        (
            lambda f: f.assign(group=np.where(f.site == "a", "patient", "control")),
            "confounded with site",
        ),
        (lambda f: f.assign(age=1.0 * (f.group == "patient")), "confounded with age"),
        (lambda f: f.assign(group="control"), "group has one level, control"),
        (
            lambda f: f.assign(group=np.where(f.subject < "02", "patient", "control")),
            "too few subjects",
        ),
    ],
)
def test_what_cannot_be_tested_gets_a_sentence(rng, change, refusal):
    hypothesis = frame_test(change(scans(rng, 30, 3)), "group")[1]
    assert refusal in hypothesis.refusal and hypothesis.tested is None


def test_failed_scans_and_empty_regions_get_no_say(rng):
    frame = scans(rng)
    values = null_values(rng, frame, 3)
    values[:, 1], values[(frame.group == "patient") & (frame.subject > "01"), 2] = 0.25, np.nan
    sound = results(frame[1:], values[1:], "group")
    values[0, 0] = 1e6
    ours = results(frame, values, "group", failed=["00"])
    assert ours.p[0] == ours.q[0] == pytest.approx(sound.p[0]) and ours.p[1:].isna().all()
    assert results(frame, values, "group", failed=["00"], include_failed=True).n[0] == 30
    with pytest.raises(UsageError, match="not among the levels"):
        results(frame, values, "group", references={"group": "healthy"})


def test_the_runs_of_a_session_are_averaged(rng):
    frame = scans(rng, 20, 2)
    values = null_values(rng, frame, 3)
    runs = pd.concat([frame.assign(run=f"_run-{k}") for k in (1, 2)])
    for name in ("session", "group"):
        once = results(frame, values, name)
        twice = results(runs, np.vstack([values + 0.1, values - 0.1]), name)
        np.testing.assert_allclose(twice[["p", "df"]], once[["p", "df"]], 1e-5)
        assert (twice.n == 2 * once.n).all()


def test_a_sites_drift_is_no_difference_between_groups(rng):
    first = scans(rng, 45)
    frame = pd.concat([first, first.assign(visit="2")])
    values = null_values(rng, frame, 1, between=3)
    values[45:, 0] += 30 * (first.site == "a") + first.age
    (row,) = results(frame, values, "group:session").itertuples()
    change = first.assign(y=values[45:, 0] - values[:45, 0])
    fit = smf.ols("y ~ group + site + age", change).fit()
    assert row.effect == pytest.approx(fit.params["group[T.patient]"])
    assert row.p == pytest.approx(fit.pvalues["group[T.patient]"], rel=0.1)


def test_the_methods_name_each_term_of_the_model(rng):
    first = scans(rng)
    hypothesis = frame_test(pd.concat([first, first.assign(visit="2")]), "group:session")[1]
    assert (
        "Models included site, age (continuous), group, session, the site-by-session interaction"
        " and the age-by-session interaction."
    ) in describe(hypothesis)


def test_odd_cells_and_wild_scans_are_named(rng):
    frame = scans(rng)

    def review(column, cell):
        changed = frame.astype(str)
        changed.loc[0, column] = cell
        members = frame_test(changed, "group")[0]
        return check_columns(Cohort(Path(), members, [], None, [*frame], {}, []), [column])

    with pytest.raises(UsageError, match="-999 looks like a code"):
        review("age", "-999")
    assert review("age", "450")[0].code == "covariate-extreme" and not review("age", "99")
    (merged,) = review("group", "Patient")
    assert merged.code == "level-spellings-merged" and "Patient and patient" in merged
    members, values = frame_test(frame, "group")[0], null_values(rng, frame, 9)
    assert not list(wild_scans(members, values, "po"))
    values[4] *= 3
    (wild,) = wild_scans(members, values, "po")
    assert wild.code == "scan-far-from-cohort" and re.findall(r"sub-\w+", wild) == ["sub-04_ses"]


def test_harmonisation_does_not_learn_from_a_failed_scan(rng):
    members = frame_test(scans(rng), "group", failed=["03"])[0]
    design, (message,) = build_design(members, ["age"], {})
    assert len(design.members) == 29
    assert message.code == "failed-scans-not-learnt" and "sub-03" in message
    assert len(build_design(members, ["age"], {}, include_failed=True)[0].members) == 30


def test_a_coverage_that_goes_with_the_group_is_named(rng):
    frame = scans(rng)
    members, hypothesis = frame_test(frame, "group")
    coverage = rng.uniform(0.98, 1, (len(frame), 2))
    coverage[frame.group == "patient", 0] -= 0.1
    table = np.dstack([*[null_values(rng, frame, 2)] * 5, coverage])
    measures = Measures(members, [f"{name}\tboth\tqspace\tpo\tn/a\t1" for name in "ab"], table)
    assert [row["confounds"] for row in regional_tests(measures, hypothesis)] == ["coverage", ""]
