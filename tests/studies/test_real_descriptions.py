"""Lookup tables and participants' tables as people type them."""

import shutil

import numpy as np
import pytest

from tests.commands import command, participant
from tests.support import derivative, table


@pytest.mark.parametrize(
    ("fault", "rows"),
    [
        ("itksnap-table", {("cortex", "both"), ("striatum", "both")}),
        ("aal-table", {("Insula", "L"), ("Insula", "R"), ("Insula", "both")}),
    ],
)
def test_known_lookup_tables(real_data, tmp_path, fault, rows):
    folder = real_data / "faults" / fault
    participant(folder / "bids", tmp_path, "--derivatives", folder / "labels")
    found = table(derivative(tmp_path, "sub-01", "seg-own_scalarstats.tsv"))
    assert set(zip(found.region, found.hemisphere, strict=True)) == rows


def test_participants_give_one_result_however_they_were_typed(real_data, tmp_path):
    source = real_data / "faults/categories-as-numbers/bids"
    bids, out = (
        shutil.copytree(source, tmp_path / "bids", copy_function=shutil.copyfile),
        tmp_path / "out",
    )
    participant(bids, out, "--models", "tensor", "--preprocessed")
    rows = table(bids / "participants.tsv").assign(
        sex=["male", "female"] * 6, age=[89, *range(30, 85, 5)]
    )

    def harmonised(rows, *covariates):
        rows.to_csv(bids / "participants.tsv", sep="\t", index=False)
        said = command("hydiprep", bids, out, "group", "--covariates", *covariates)
        return table(out / "group/seg-tissue_desc-combat_scalarstats.tsv"), said

    tidy, _ = harmonised(rows, "word", "sex", "age")
    rows.loc[:1, "site"], rows.loc[6:, "sex"] = "North", ["M", "f"] * 3
    typed, said = harmonised(rows.assign(age=["89+", *rows.age[1:]]), "code", "sex", "age")
    np.testing.assert_allclose(typed["mean"], tidy["mean"], rtol=1e-5)
    assert set(typed.site) == {"north", "south"} and typed["mean"].notna().any()
    for note in (
        "code as the categories 1, 2, 3",
        "age as a number",
        "89+ was taken as 89",
        "North and north",
    ):
        assert note in said
