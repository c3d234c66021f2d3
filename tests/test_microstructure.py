"""NODDI, kurtosis, RTAP and RTPP, against sums over the sphere, closed forms, DIPY and scans."""

import warnings
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from dipy.reconst.dki import DiffusionKurtosisModel
from scipy.spatial.transform import Rotation
from scipy.special import erf

from hydiprep.acquisition import Gradients, read_gradients
from hydiprep.errors import UsageError
from hydiprep.models import fit_dki, fit_noddi, fit_qspace
from hydiprep.simulate.schemes import SCHEMES, cartesian, hydi, shelled
from hydiprep.simulate.tissues import (
    FIBRE,
    GM,
    PAPER_NOISE,
    STICK_WM,
    WM,
    add_noise,
    random_axes,
    sticks,
)
from hydiprep.validation.microstructure import noddi_voxels
from tests.figures import figure
from tests.support import (
    add_run,
    angle,
    call,
    derivative,
    dipy_table,
    dwimap,
    load,
    new_dataset,
    participant,
    record,
    rms,
    sidecar,
    slab,
    statistic,
    table,
)

KEYS = ("ndi", "odi", "fwf")
AMICO_RMSE = (0.079, 0.088, 0.100)  # on HYDI; the benchmark runs it on each scheme


def noddi_signal(gradients, truth, axes, dpar=1.7e-3, diso=3e-3):
    """Sum sticks over a spiral of directions: no series, and no table."""
    turns = np.arange(6000) + 0.5
    z = turns / 6000
    ring = np.sqrt(1 - z * z) * np.exp(1j * turns * np.pi * (3 - 5**0.5))
    fibres = np.column_stack([ring.real, ring.imag, z])
    ndi, odi, fwf = (np.asarray(truth[key])[:, None] for key in KEYS)
    weights = np.exp(((axes @ fibres.T) ** 2 - 1) / np.tan(np.pi / 2 * odi))
    weights /= weights.sum(axis=1, keepdims=True)
    along, b = (fibres @ gradients.bvecs.T) ** 2, gradients.bvals
    inside = weights @ np.exp(-b * dpar * along)
    outside = np.exp(-b * dpar * (1 - ndi * (1 - weights @ along)))
    return fwf * np.exp(-b * diso) + (1 - fwf) * (ndi * inside + (1 - ndi) * outside)


def some_tissues(rng, count=1500):
    ranges = (0.2, 0.8), (0.04, 0.6), (0, 0.3)
    truth = {key: rng.uniform(*ends, count) for key, ends in zip(KEYS, ranges, strict=True)}
    return truth, random_axes(count, rng)


@pytest.mark.parametrize("scheme", ["hydi", "abcd", "ukb"])
def test_noddi_at_an_snr_of_30(rng, scheme):
    gradients, (truth, axes) = SCHEMES[scheme](), some_tissues(rng)
    signal = noddi_signal(gradients, truth, axes)
    clean = fit_noddi(signal, gradients)
    noisy = fit_noddi(add_noise(signal, 1 / 30, rng), gradients, noise=1 / 30)
    assert clean["rms"].max() < 5e-4 and angle(clean["v1"], axes).max() < 0.5
    for key, amico in zip(KEYS, AMICO_RMSE, strict=True):
        assert np.abs(clean[key] - truth[key]).max() < 0.01
        assert abs(figure(f"{key} bias", np.mean(noisy[key] - truth[key]))) < 0.02
        assert figure("RMSE", rms(noisy[key] - truth[key])) < amico


def test_noddi_under_eight_channels_and_with_no_floor(rng):
    gradients, (truth, axes) = hydi(), some_tissues(rng)
    signal, sigma = noddi_signal(gradients, truth, axes), 1 / 50
    parts = rng.normal(0, sigma, (16, *signal.shape))
    parts[0] += signal
    for samples, channels in ((np.linalg.norm(parts, axis=0), 8), (parts[0], 0)):
        maps = fit_noddi(samples, gradients, noise=sigma, channels=channels)
        assert max(abs(np.mean(maps[key] - truth[key])) for key in KEYS) < 0.02


def test_noddi_off_shells_and_at_its_bounds(rng):
    jittered = replace(hydi(), bvals=hydi().bvals * rng.uniform(0.96, 1.04, 102))
    truth = {"ndi": [1, 0.05, 0.95, 0.5], "odi": [0.01, 0.3, 0.95, 0.2], "fwf": [0, 0, 0.1, 0.9]}
    for gradients in (jittered, cartesian(4, 6000)):
        maps = fit_noddi(noddi_signal(gradients, truth, random_axes(4, rng)), gradients)
        for key in KEYS:
            np.testing.assert_allclose(maps[key], truth[key], atol=0.01)


def test_the_simulator_of_validate_is_noddi(rng):
    signal, truth = noddi_voxels(hydi(), 50, rng)
    assert max(np.abs(fit_noddi(signal, hydi())[key] - truth[key]).max() for key in KEYS) < 0.01


def test_fixed_tissue_gets_its_own_diffusivities_and_a_warning(rng):
    gradients, (truth, axes) = SCHEMES["mouse"](), some_tissues(rng, 600)
    truth["fwf"] *= 0
    signal = add_noise(0.85 * noddi_signal(gradients, truth, axes, 0.6e-3) + 0.15, 0.02, rng)
    with pytest.warns(UserWarning, match="taken as fixed|one --noddi-dpar"):
        maps = fit_noddi(signal, gradients, noise=0.02)
    assert abs(np.mean(maps["ndi"] - truth["ndi"])) < 0.03
    assert np.mean(maps["immobile"]) == pytest.approx(0.15, abs=0.02)
    with pytest.warns(UserWarning, match="calls it living"):
        assert "immobile" not in fit_noddi(signal, gradients, tissue_state="living")
    with warnings.catch_warnings(action="error"):
        fit_noddi(signal, gradients, tissue_state="fixed", noddi_dpar=0.6)


def test_dense_living_fibres_are_not_taken_for_fixed(rng):
    truth = {"ndi": np.full(99, 0.9), "odi": np.full(99, 0.05), "fwf": np.zeros(99)}
    signal = add_noise(noddi_signal(hydi(), truth, random_axes(99, rng)), 1 / 30, rng)
    with warnings.catch_warnings(action="error"):
        assert np.mean(fit_noddi(signal, hydi(), noise=1 / 30)["ndi"]) == pytest.approx(
            0.9, abs=0.02
        )


def test_noddi_on_random_walks(real_data):
    bvals, bvecs, signals, fractions = (
        np.loadtxt(real_data / f"montecarlo/{name}.txt")
        for name in ("bvals", "bvecs", "signals", "fractions")
    )
    maps = fit_noddi(signals, Gradients(bvals, bvecs))
    assert figure("RMS error of ndi", rms(maps["ndi"] - fractions)) < 0.066  # AMICO's


@pytest.mark.parametrize("scheme", ["hydi", "abcd", "ukb"])
def test_dki_is_dipys_without_noise(rng, scheme):
    gradients = SCHEMES[scheme]()
    tissues = (WM, GM, FIBRE, STICK_WM, sticks(0.5, 1.7e-3, 5))
    signal = np.vstack([tissue.signal(gradients, random_axes(8, rng)) for tissue in tissues])
    signal = np.vstack([signal, (signal[:8] + signal[24:32]) / 2])
    used = gradients.bvals < 3400
    ours = fit_dki(signal, gradients)
    theirs = DiffusionKurtosisModel(dipy_table(gradients.select(used))).fit(signal[:, used])
    for key in ("mk", "ak", "rk", "kfa", "fa", "md", "ad", "rd"):
        expected = value() if callable(value := getattr(theirs, key)) else value
        np.testing.assert_allclose(ours[key], expected, rtol=0.01, atol=0.003 * expected.max())


def test_dki_reaches_further_in_slower_tissue(rng):
    axes, fast = random_axes(20, rng), hydi()
    slow = replace(fast, bvals=4 * fast.bvals)
    living, fixed = (
        fit_dki(WM.signal(fast, axes), fast),
        fit_dki(WM.slowed(4).signal(slow, axes), slow),
    )
    np.testing.assert_allclose(fixed["mk"], living["mk"], rtol=1e-3)


def test_a_lesion_keeps_its_low_kurtosis_whatever_lies_around_it(rng):
    gradients, lesions = SCHEMES["ukb"](), []
    for half in (0.25e-3, 0.35e-3, 0.5e-3):
        speeds = 1.2e-3 + half, 1.2e-3 - half
        lesions.append(
            np.tile(750 * np.exp(-np.outer(speeds, gradients.bvals)).mean(axis=0), (200, 1))
        )
    noisy, true = add_noise(np.array(lesions), 25, rng), fit_dki(np.array(lesions), gradients)["mk"]
    around = add_noise(STICK_WM.signal(gradients, random_axes(2000, rng)), 25, rng)
    alone = fit_dki(noisy, gradients, noise=25)["mk"]
    within = fit_dki(np.vstack([*noisy, around]), gradients, noise=25)["mk"][:600]
    np.testing.assert_allclose(alone.mean(axis=1), true.mean(axis=1), atol=0.04)
    np.testing.assert_allclose(within.reshape(3, -1).mean(axis=1), alone.mean(axis=1), atol=0.001)


def test_dki_does_not_invent_kurtosis_in_a_liquid(rng):
    gradients = SCHEMES["ukb"]()
    signal = add_noise(np.tile(np.exp(-gradients.bvals * 1e-3), (500, 1)), 0.02, rng)
    assert fit_dki(signal, gradients, noise=0.02)["mk"].mean() < 0.06


@pytest.mark.parametrize(
    ("fit", "gradients", "reason"),
    [
        (fit_noddi, shelled([2000], [60]), "2 shells"),
        (fit_noddi, shelled([300, 1000], [30, 30]), "a b of 1400"),
        (fit_dki, shelled([500, 1000], [30, 30]), "a b of 1400"),
        (fit_dki, shelled([1000, 2000], [3, 30]), "do not determine it"),
        (fit_dki, shelled([1000, 5000], [30, 30]), "2 shells up to b = 3450"),
    ],
)
def test_a_protocol_that_cannot_determine_a_model_is_told_why(fit, gradients, reason):
    with pytest.raises(UsageError, match=reason):
        fit(WM.signal(gradients, np.eye(3)), gradients)


def closed_forms(tissue, gradients):
    """Return RTAP and RTPP of parallel Gaussian compartments, out to q_max."""
    share, axial, radial = np.transpose(tissue.compartments)
    q, b = gradients.timing.q(gradients.b_max), gradients.b_max
    across = np.where(radial > 0, -np.expm1(-b * radial) / (b * radial + 1e-30), 1)
    along = np.sqrt(np.pi / (b * axial)) * erf(np.sqrt(b * axial))
    return np.pi * q**2 * share @ across, q * share @ along


@pytest.mark.parametrize("scheme", ["hydi", "hcp", "eightshell"])
def test_rtap_and_rtpp_against_closed_forms(rng, scheme):
    gradients, worst = SCHEMES[scheme](), np.zeros(2)
    for tissue in (WM, GM, FIBRE, sticks(0.6, 1.7e-3, np.inf)):
        signal = tissue.signal(gradients, random_axes(600, rng))
        for k, sigma in enumerate((0, PAPER_NOISE)):
            maps = fit_qspace(add_noise(signal, sigma, rng), gradients, noise=sigma)
            ratios = np.array([maps["rtap"].mean(), maps["rtpp"].mean()]) / closed_forms(
                tissue, gradients
            )
            worst[k] = max(worst[k], np.abs(ratios - 1).max())
    assert figure("without noise", worst[0]) < 0.03 and figure("with", worst[1]) < 0.06


def test_rtap_and_rtpp_of_a_crossing_are_about_its_bisector(rng):
    gradients, turns = hydi(), Rotation.random(50, rng=rng)
    fibres = np.array([[np.cos(np.pi / 6), sign * np.sin(np.pi / 6), 0] for sign in (1, -1)])
    maps = fit_qspace(sum(FIBRE.signal(gradients, turns.apply(own)) for own in fibres), gradients)
    q, steps = gradients.timing.q(9375), (np.arange(200) + 0.5) / 200
    b, cosines = 9375 * steps[:, None] ** 2, 0.5 * np.cos(np.pi * steps)
    rtap = 2 * np.pi * q**2 * np.mean(steps[:, None] * FIBRE.attenuation(b, cosines))
    rtpp = 2 * q * np.mean(FIBRE.attenuation(b, fibres[0, 0]))
    np.testing.assert_allclose(
        [maps["rtap"].mean() / rtap, maps["rtpp"].mean() / rtpp], 1, atol=0.03
    )


def test_kurtosis_of_a_real_brain(real_data, tmp_path):
    bids, scan = real_data / "multishell", (tmp_path, "sub-01")
    participant(
        bids,
        tmp_path,
        "--derivatives",
        bids / "derivatives/masks",
        "--models",
        "dki",
        "qspace",
        "noddi",
    )
    white = load(*scan, "seg-tissue_dseg") == 2
    files = (derivative(*scan, f"desc-preproc_dwi.{e}") for e in ("bval", "bvec", "nii.gz"))
    used = (gradients := read_gradients(*files)).bvals <= 3000
    signal = load(*scan, "desc-preproc_dwi")[white][::8, used]
    theirs = DiffusionKurtosisModel(dipy_table(gradients.select(used))).fit(signal).mk()
    ours = dwimap(*scan, "dki", "mk")[white]
    assert figure("median MK from DIPY's", np.median(np.abs(ours[::8] - theirs))) < 0.05
    # The class also holds deep grey matter, where some voxels decay as a Gaussian.
    fibres = dwimap(*scan, "dki", "fa")[white] > 0.25
    assert figure("share under 0.3", np.mean(ours < 0.3)) < 0.005
    assert figure("with an FA over 0.25", np.mean(ours[fibres] < 0.3)) < 0.001
    found = sidecar(*scan, "model-dki_param-mk_dwimap")["Model"]["Parameters"]
    assert found["RegularisedVoxels"] == dwimap(*scan, "dki", "regularised").sum() > 0

    ndi, fwf = (dwimap(*scan, "noddi", key)[white] for key in ("ndi", "fwf"))
    weighted = statistic(*scan, "tissue", "noddi", "ndi", "weighted")["WM"]
    assert weighted == pytest.approx(np.average(ndi, weights=1 - fwf), rel=1e-4)
    assert (
        not record(*scan)["warnings"] and "Mean kurtosis" in (tmp_path / "sub-01.html").read_text()
    )


def test_the_cord_is_found_to_be_fixed(real_data, tmp_path):
    participant(real_data / "cord", tmp_path, "--models", "noddi", "qspace")
    scan = tmp_path, "sub-01"
    assert "taken as fixed" in " ".join(record(*scan)["warnings"])
    assert "for fixed tissue, with an immobile part" in record(*scan)["methods"]
    histology = nib.load(real_data / "cord/sourcedata/restricted-fraction.nii.gz").get_fdata()
    white = histology.reshape(64, 64, 1) > 0
    for model, key in (
        ("qspace", "po"),
        ("qspace", "rtap"),
        ("noddi", "ndi"),
        ("noddi", "immobile"),
    ):
        r = np.corrcoef(dwimap(*scan, model, key)[white], histology[histology > 0])[0, 1]
        assert figure(f"{key} with histology", r) > 0


def test_a_model_that_only_the_data_rule_out_is_skipped_and_the_audit_compares(tmp_path):
    bids, out, (series, gradients, _) = new_dataset(tmp_path / "bids"), tmp_path / "out", slab()
    add_run(bids, "sub-01")
    add_run(bids, "sub-02", volumes=np.flatnonzero(gradients.bvals != 2500))
    add_run(bids, "sub-03", series, replace(gradients, bvals=4 * gradients.bvals))
    options = ("--preprocessed", "--streamlines", 0, "--species", "phantom")
    assert "dki: it needs 2 shells up to b = 3450" in participant(bids, out, *options)
    assert "kurtosis" not in record(out, "sub-02")["methods"]
    participant(bids, out, *options, "--compare-shells", "--participant-label", "02")
    said = call("hydiprep", bids, out, "group")
    assert "dki_bmax differs" in said and "noddi_dpar differs" in said
    assert "weighted" in set(table(out / "group/seg-tissue_scalarstats.tsv").desc)
    named = ("--models", "dki", "--participant-label", "02")
    assert "dki cannot run" in participant(bids, tmp_path / "named", *options, *named, status=1)
