"""ComBat, against neuroCombat and on tables with known effects."""

import numpy as np
import pandas as pd
import pytest
from neuroCombat import neuroCombat

from hydiprep.cohort import combat
from hydiprep.errors import UsageError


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
