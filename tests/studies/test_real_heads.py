"""The default command on one real head at three angulations."""

import nibabel as nib
import numpy as np
import pytest

from tests.browser import opened
from tests.cases.angulations import SESSIONS, every_session
from tests.commands import call, participant
from tests.figures import figure
from tests.support import alarms, angle, derivative, dwimap, load, sidecar, statistic, table


@pytest.fixture(scope="module")
def angulations(real_data, tmp_path_factory):
    out = tmp_path_factory.mktemp("angulations")
    participant(
        real_data / "angulations",
        out,
        "--atlas",
        real_data / "cerebra/CerebrA.nii.gz",
        "--output-spaces",
        pictures=True,
    )
    return out


def region(out, prefix, name, sides="LR"):
    labels = table(derivative(out, prefix, "seg-hydi_dseg.tsv"))
    return np.isin(
        load(out, prefix, "seg-hydi_dseg"),
        labels["index"][labels.name.isin([f"{name}_{side}" for side in sides])],
    )


def test_three_sessions_fit_on_one_page(angulations):
    with opened(angulations / "sub-01.html") as page:
        text = page.find_element("tag name", "main").text
        assert text.count("Tractogram") == text.count("Motion and outliers") == 3
        assert "could not be drawn" not in text and "Left out" not in text


@every_session
def test_masks_are_sound_and_nothing_is_amiss(angulations, prefix):
    quality = sidecar(angulations, prefix, "desc-qc_metrics")
    assert 1300 < quality["MaskVolume"] < 1550
    assert quality["GradientCheck"]["passed"] and quality["MaxTranslation"] < 1
    assert not alarms(angulations, prefix)


def test_the_nine_regions_agree_between_angulations(angulations):
    fa = [statistic(angulations, prefix, "hydi", "tensor", "fa", "inner") for prefix in SESSIONS]
    for own in fa:
        assert len(own) == 9 and own.notna().all()
        assert figure("FA of CCs", own["CCs"]) > 0.6
        assert figure("FA of CCg and PLIC", own[["CCg", "PLIC"]]).min() > 0.5
        assert figure("FA of Cau and Put", own[["Cau", "Put"]]).max() < 0.3
    assert figure("median range of FA", np.median(np.ptp(fa, axis=0))) < 0.04


@every_session
def test_directions_and_sides(angulations, prefix):
    v1 = np.abs(dwimap(angulations, prefix, "tensor", "v1", "inner"))
    for name, axis in (("CCg", 0), ("CCs", 0), ("PLIC", 2)):
        assert v1[region(angulations, prefix, name)].mean(axis=0).argmax() == axis
    affine = nib.load(derivative(angulations, prefix, "seg-hydi_dseg.nii.gz")).affine
    left, right = (
        nib.affines.apply_affine(affine, np.argwhere(region(angulations, prefix, "Put", side)))[
            :, 0
        ].mean()
        for side in "LR"
    )
    assert right - left > 35
    assert (
        np.mean(
            load(angulations, prefix, "seg-CerebrA_dseg")[region(angulations, prefix, "Put", "L")]
            == 72
        )
        >= 0.9
    )


@every_session
def test_streamlines_show_the_main_tracts_and_lie_on_the_image(angulations, prefix, tmp_path):
    tck, density = (
        derivative(angulations, prefix, f"model-csd_{e}")
        for e in ("streamlines.tck", "param-tdi_dwimap.nii.gz")
    )
    call("tckmap", tck, tmp_path / "map.nii", "-template", density, "-upsample", 1)
    theirs, ours = nib.load(tmp_path / "map.nii").get_fdata(), nib.load(density).get_fdata()
    assert np.corrcoef(theirs.ravel(), ours.ravel())[0, 1] > 0.999
    lines = nib.streamlines.load(tck).streamlines[:8000]
    to_voxels = np.linalg.inv(nib.load(density).affine)
    voxels = [
        tuple(np.rint(nib.affines.apply_affine(to_voxels, line)).astype(int).T) for line in lines
    ]
    for name, axis, reach in (("CCs", 0, 25), ("PLIC", 2, 40)):
        inside = region(angulations, prefix, name)
        spans = [
            np.ptp(line[:, axis])
            for line, own in zip(lines, voxels, strict=True)
            if inside[own].any()
        ]
        assert len(spans) > 100 and np.median(spans) > reach


def test_mrtrix_reads_our_tensor_odfs_and_warp_as_we_mean_them(angulations, tmp_path):
    prefix = SESSIONS[0]

    def ours(name):
        return derivative(angulations, prefix, f"{name}.nii.gz")

    fa = dwimap(angulations, prefix, "tensor", "fa", "inner")
    white = (fa > 0.5) & (fa < 0.9)
    nib.save(
        nib.Nifti1Image(white.astype("u1"), nib.load(ours("desc-brain_mask")).affine),
        tmp_path / "white.nii",
    )
    call(
        "tensor2metric",
        ours("model-tensor_param-diffusivity_desc-inner_dwimap"),
        "-fa",
        tmp_path / "fa.nii",
        "-vector",
        tmp_path / "v1.nii",
    )
    assert np.percentile(np.abs(nib.load(tmp_path / "fa.nii").get_fdata() - fa)[white], 99) < 1e-4
    assert (
        angle(
            nib.load(tmp_path / "v1.nii").get_fdata(),
            dwimap(angulations, prefix, "tensor", "v1", "inner"),
        )[white].max()
        < 0.1
    )
    for model, param in (("qball", "odf"), ("gqi", "odf"), ("csd", "fod")):
        call(
            "sh2peaks",
            ours(f"model-{model}_param-{param}_dwimap"),
            tmp_path / f"{model}.nii",
            "-num",
            1,
            "-mask",
            tmp_path / "white.nii",
        )
        theirs = nib.load(tmp_path / f"{model}.nii").get_fdata()[white]
        first = dwimap(angulations, prefix, model, "peaks")[white, :3]
        assert np.percentile(angle(theirs, first), 99) < 0.5
        lengths = np.linalg.norm([np.nan_to_num(theirs), first], axis=2)
        assert np.percentile(np.abs(lengths[0] - lengths[1]), 99) < 1e-3 * lengths.max()
    warp = ours("from-dwi_to-MNI152NLin2009aSym_mode-image_xfm")
    call(
        "mrtransform",
        ours("model-tensor_param-fa_desc-inner_dwimap"),
        tmp_path / "moved.nii",
        "-warp",
        warp,
        "-interp",
        "linear",
    )
    moved = nib.load(tmp_path / "moved.nii")
    own = load(
        angulations, prefix, "space-MNI152NLin2009aSym_model-tensor_param-fa_desc-inner_dwimap"
    )
    assert np.median(np.abs(nib.as_closest_canonical(moved).get_fdata() - own)[own > 0]) < 1e-4


def test_an_atlas_gives_tables_and_a_symmetric_connectome(angulations):
    counts, gfa = (
        table(derivative(angulations, SESSIONS[1], f"seg-CerebrA_meas-{m}_relmat.tsv"))
        .iloc[:, 2:]
        .to_numpy()
        for m in ("count", "gfa")
    )
    assert (
        counts.shape == (102, 102)
        and (counts == counts.T).all()
        and 10_000 < np.triu(counts).sum() <= 35_000
    )
    assert (np.isfinite(gfa) == (counts > 0)).all() and 0 < np.nanmin(gfa) < np.nanmax(gfa) < 1
    md = statistic(angulations, SESSIONS[1], "CerebrA", "tensor", "md", "inner", "L")
    assert md["Lateral_Ventricle"] > 1.5 * md["Putamen"]
