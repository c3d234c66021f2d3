"""Reading and writing images."""

import gzip

import nibabel as nib
import numpy as np
import pytest

from hydiprep.errors import InputError
from hydiprep.io.atomic import replacing
from hydiprep.io.images import Image, write_image, write_masked
from hydiprep.io.series import map_volumes
from hydiprep.numerics.blocks import use_resources
from tests.cases.headers import header_only

AFFINE = nib.affines.from_matvec(np.array([[0, -2.0, 0], [1.5, 0, 0], [0, 0, 3]]), [4, 5, 6])


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize("threads", [1, 3])
def test_volumes_changed_side_by_side_keep_their_places(tmp_path, rng, name, threads):
    source = nib.Nifti1Image(rng.normal(size=(5, 6, 7, 40)), AFFINE, dtype=np.int16)
    nib.save(source, tmp_path / name)
    with use_resources(threads):
        map_volumes(lambda v, k: v[::-1] + k, Image(tmp_path / name), tmp_path / "out.nii")
    expected = nib.load(tmp_path / name).get_fdata()[::-1] + np.arange(40)
    np.testing.assert_allclose(nib.load(tmp_path / "out.nii").get_fdata(), expected, atol=1e-5)


def test_a_series_that_fails_at_one_volume_leaves_no_file(tmp_path):
    image = Image(write_image(tmp_path / "a.nii", np.ones((2, 2, 2, 9)), AFFINE))
    with pytest.raises(ZeroDivisionError):
        map_volumes(lambda v, k: v * (1 / (k - 5)), image, tmp_path / "out.nii")
    assert list(tmp_path.iterdir()) == [image.path]


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_what_we_write_nibabel_reads(tmp_path, rng, name):
    data, mask = rng.normal(size=(5, 6, 7, 3)).astype(np.float32), rng.random((5, 6, 7)) > 0.5
    image = nib.load(write_image(tmp_path / name, data, AFFINE))
    np.testing.assert_array_equal(image.get_fdata(), data)
    np.testing.assert_allclose(image.affine, AFFINE)
    np.testing.assert_allclose(image.get_qform(), AFFINE, atol=1e-5)
    np.testing.assert_array_equal(Image(tmp_path / name).read_masked(mask), data[mask])
    masked = nib.load(write_masked(tmp_path / f"m{name}", data[mask], mask, AFFINE))
    np.testing.assert_array_equal(masked.get_fdata(), data * mask[..., None])


def test_a_header_in_microns_gives_millimetres(tmp_path):
    image = nib.Nifti1Image(np.ones((2, 2, 2), np.float32), np.diag([50, 50, 100, 1]))
    image.header.set_xyzt_units("micron")
    nib.save(image, tmp_path / "a.nii")
    np.testing.assert_allclose(Image(tmp_path / "a.nii").grid.zooms, [0.05, 0.05, 0.1])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"version https://git-lfs.github.com/spec/v1\n" * 20, "not a readable NIfTI"),
        (header_only((100, 100, 100, 100)), "claims more than the file holds"),
        (gzip.compress(header_only((10, 10, 10, 10))), "claims more than the file holds"),
        (gzip.compress(header_only((4, 4, 4, 2)))[:-8] + bytes(8), "is damaged"),
        (header_only((2, 2, 2, 6000)), "6,000 volumes, over the limit"),
        (header_only((1000, 1000, 1000, 2)), "voxels, over the limit"),
    ],
    ids=range(7),
)
def test_unreadable_images_name_the_cause(tmp_path, content, cause):
    (tmp_path / "a.nii.gz").write_bytes(content)
    with pytest.raises(InputError, match=f"a.nii.gz.*{cause}"):
        Image(tmp_path / "a.nii.gz").verify()


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "a.tsv").write_text("old")
    with pytest.raises(OSError, match=r"a\.tsv"), replacing(tmp_path / "a.tsv") as partial:
        partial.write_text("ne")
        raise OSError(28, "No space left on device")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a.tsv": "old"}
