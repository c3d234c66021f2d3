"""Gradient tables in every spelling, and the axes that they are in."""

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hydiprep.acquisition import read_gradients, write_gradients
from hydiprep.acquisition.gradient_files import read_columns, read_table
from hydiprep.errors import InputError
from hydiprep.io.images import Image
from hydiprep.simulate.tissues import random_axes
from tests.commands import call
from tests.support import add_run, beside, slab


def read(path):
    return read_table(beside(path, ".bval"), beside(path, ".bvec"), Image(path), 50)


def edit(path, extension, change):
    values = np.loadtxt(beside(path, extension), ndmin=2)
    change(values)
    np.savetxt(beside(path, extension), values)


@pytest.fixture
def run(tmp_path):
    return add_run(tmp_path, "sub-01")


@given(
    n=st.integers(4, 40),
    by_column=st.booleans(),
    separator=st.sampled_from([" ", "   ", "\t", ",", ", ", ";"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n", " \n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    notation=st.sampled_from(["{:.6f}", "{:.6e}", "{:+.7G}"]),
    decimal_comma=st.booleans(),
)
def test_every_spelling_of_a_table_reads_the_same(
    tmp_path_factory, n, by_column, separator, newline, encoding, notation, decimal_comma
):
    rng, folder = np.random.default_rng(n), tmp_path_factory.mktemp("spelling")
    bvals, bvecs = rng.uniform(100, 9000, n).round(1), random_axes(n, rng)
    for name, rows in (("bval", bvals[None]), ("bvec", bvecs.T)):
        text = newline.join(
            separator.join(map(notation.format, row)) for row in (rows.T if by_column else rows)
        )
        text = text.replace(".", ",") if decimal_comma and "," not in separator else text
        (folder / name).write_bytes((newline + text + newline).encode(encoding))
    found = read_columns(folder / "bval", folder / "bvec", n)
    np.testing.assert_allclose(found[0], bvals, rtol=1e-6)
    np.testing.assert_allclose(found[1], bvecs, atol=1e-6)


@given(st.binary(max_size=80) | st.text("0123456789.,; \n-e#nan", max_size=40).map(str.encode))
def test_any_bytes_give_a_table_or_a_sentence(tmp_path_factory, content):
    path = tmp_path_factory.mktemp("bytes") / "dwi.bval"
    path.write_bytes(content)
    path.with_suffix(".bvec").write_text("1 0\n0 1\n0 0\n")
    try:
        bvals, _ = read_columns(path, path.with_suffix(".bvec"), 2)
    except InputError as error:
        assert "dwi.bval" in str(error)
    else:
        assert bvals.shape == (2,) and (bvals >= 0).all()


def test_three_volumes_are_read_in_the_bids_layout(tmp_path):
    (tmp_path / "bval").write_text("0 1000 1000")
    (tmp_path / "bvec").write_text("0 1 0\n0 0 0.6\n0 0 0.8")
    assert read_columns(tmp_path / "bval", tmp_path / "bvec", 3)[1].tolist() == [
        [0, 0, 0],
        [1, 0, 0],
        [0, 0.6, 0.8],
    ]


@pytest.mark.parametrize(("b", "vector"), [(5, np.nan), (6.8, 0.577), (15, 0), (30, 2)])
def test_a_low_b_with_any_vector_is_a_b0(run, b, vector):
    edit(run, ".bval", lambda values: values[:, :4].fill(b))
    edit(run, ".bvec", lambda values: values[:, :4].fill(vector))
    found = read(run)
    np.testing.assert_array_equal(found.bvals, slab()[1].bvals)
    np.testing.assert_allclose(found.bvecs, slab()[1].bvecs, atol=1e-7)


@pytest.mark.parametrize("extension", [".bval", ".bvec"])
def test_nan_on_a_weighted_volume_names_the_file_and_the_volumes(run, extension):
    edit(run, extension, lambda values: values[0, 7:9].fill(np.nan))
    with pytest.raises(InputError, match=rf"sub-01_dwi\{extension}.*volumes 7, 8"):
        read(run)


@pytest.mark.parametrize("extension", [".bval", ".bvec"])
def test_a_wrong_count_names_the_file_and_the_volumes(run, extension):
    np.savetxt(beside(run, extension), np.loadtxt(beside(run, extension), ndmin=2)[:, :-1])
    with pytest.raises(InputError, match=rf"sub-01_dwi\{extension}.*52 volumes"):
        read(run)


def test_a_run_of_b0s_is_not_taken_for_another_unit(run):
    edit(run, ".bval", lambda values: values[:, 1:].fill(5))
    assert not read(run).bvals.any()


def test_a_trace_image_is_dropped_and_reported(run):
    edit(run, ".bvec", lambda values: values[:, -1].fill(0))
    found = read(run)
    assert found.volumes.tolist() == list(range(51))
    assert np.sum(found.bvals == 0) == 4
    assert found.warnings[0].code == "trace-image-dropped" and "volume 51" in found.warnings[0]


def test_vectors_a_little_off_are_normalised_and_b_is_kept(run, rng):
    edit(run, ".bvec", lambda values: np.multiply(values, rng.uniform(0.97, 1.03, 52), values))
    found = read(run)
    np.testing.assert_allclose(found.bvecs, slab()[1].bvecs, atol=1e-7)
    np.testing.assert_array_equal(found.bvals, slab()[1].bvals)
    assert not found.warnings


@pytest.mark.parametrize(("nominal", "verdict"), [(True, "scaled"), (False, "as written")])
def test_the_decay_decides_what_short_vectors_mean(run, nominal, verdict):
    true = slab()[1].bvals
    edit(run, ".bvec", lambda values: np.multiply(values, np.sqrt(true / 5000), values))
    if nominal:
        edit(run, ".bval", lambda values: values[:, 4:].fill(5000))
    found = read(run)
    np.testing.assert_allclose(found.bvals, true, rtol=1e-5)
    assert found.warnings[0].code == "vectors-not-unit" and verdict in found.warnings[0]


def test_short_vectors_that_the_decay_cannot_explain_are_a_question(run):
    edit(run, ".bvec", lambda values: np.multiply(values, 0.5, values))
    with pytest.raises(InputError, match="Write the true b-values"):
        read(run)


@pytest.mark.parametrize(("factor", "unit"), [(1e-3, "ms/µm²"), (1e6, "s/m²")])
def test_b_in_another_unit_names_that_unit(run, factor, unit):
    edit(run, ".bval", lambda values: np.multiply(values, factor, values))
    with pytest.raises(InputError, match=unit):
        read(run)


@pytest.mark.parametrize(
    "axes",
    [
        [[-2, 0, 0], [0, 2, 0], [0, 0, 3]],
        [[2, 0, 0], [0, 2, 0], [0, 0, 3]],
        [[0, 0, 3], [-2, 0, 0], [0, 2, 0]],
        [[1.6, -1.2, 0], [1.2, 1.6, 0], [0, 0, 3]],
    ],
)
def test_world_axes_are_those_of_mrtrix(run, tmp_path, axes):
    affine = nib.affines.from_matvec(np.array(axes, float))
    nib.save(nib.Nifti1Image(slab()[0], affine), run)
    bval, bvec = beside(run, ".bval"), beside(run, ".bvec")
    ours = read_gradients(bval, bvec, run)
    call("mrinfo", run, "-fslgrad", bvec, bval, "-export_grad_mrtrix", tmp_path / "table.b")
    np.testing.assert_allclose(ours.bvecs, np.loadtxt(tmp_path / "table.b")[:, :3], atol=1e-5)
    np.testing.assert_allclose(
        read_gradients(tmp_path / "table.b", tmp_path / "table.b", run).bvecs, ours.bvecs, atol=1e-5
    )
    np.testing.assert_allclose(
        np.loadtxt(write_gradients(ours, affine, tmp_path / "again")[1]),
        np.loadtxt(bvec),
        atol=1e-6,
    )
