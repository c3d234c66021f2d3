"""Distortion correction from data as converters and scanners really give them."""

import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hydiprep.numerics.grid import Grid
from hydiprep.planning import plan_dataset
from hydiprep.simulate import Phantom, head, scan, true_maps
from hydiprep.simulate.schemes import shelled
from tests.figures import figure
from tests.support import (
    add_run,
    beside,
    load,
    new_dataset,
    participant,
    record,
    rms,
    sidecar,
    slab,
    statistic,
)

HEAD = Phantom(shelled([1000], [12], 2), (3, 3, 3), (62, 78, 30), noise=20, distortion=2.5)
TRUTH = true_maps(HEAD)
FEW = ("--models", "tensor", "--streamlines", 0, "--species", "phantom")
ONLY_FIELDS = (*FEW, "--ignore", "motion", "denoise", "gibbs")
THICK = np.tile(slab()[0], (1, 1, 3, 1))


def add_map(bids, name, values, affine, datatype="fmap", **fields):
    folders = [part for part in name.split("_") if part.startswith(("sub-", "ses-"))]
    path = bids.joinpath(*folders, datatype, f"{name}.nii.gz")
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(values.astype("f"), affine), path)
    beside(path, ".json").write_text(json.dumps(fields))
    return path


def add_head(bids, name, phantom=HEAD, **fields):
    direction = {"PhaseEncodingDirection": "j-" if phantom.reverse_phase else "j"}
    fields = direction | {"TotalReadoutTime": 0.05} | fields
    return add_run(
        bids, name, scan(phantom).series, phantom.gradients, phantom.grid.affine, **fields
    )


def b0_error(b0):
    return rms((b0 - scan(replace(HEAD, distortion=0, noise=0)).series[..., 0])[TRUTH["mask"]])


def test_canon_as_it_is(real_data, tmp_path):
    said = participant(real_data / "canon", tmp_path, "--fix-gradients", *FEW[:4])
    field = sidecar(tmp_path, "sub-01", "desc-preproc_fieldmap")
    assert "1 of 1 scan" in said and "no eddy" not in said
    assert field["Units"] == "voxels" and "Not stated" in field["Polarity"]
    assert figure("difference left", field["DifferenceLeft"]) < 0.5
    assert (
        figure("genu FA", statistic(tmp_path, "sub-01", "hydi", "tensor", "fa", "inner")["CCg"])
        > 0.75
    )


def test_the_images_decide_the_polarity(tmp_path):
    bids, axis = (
        new_dataset(tmp_path / "bids"),
        {"PhaseEncodingDirection": None, "PhaseEncodingAxis": "j"},
    )
    for name, reverses in (("pair", (True, True, False)), ("alike", (False, False))):
        for run, reverse in enumerate(reverses, start=1):
            own = replace(HEAD, reverse_phase=reverse, seed=run)
            series = np.roll(scan(own).series, run == 2, axis=1)
            add_run(bids, f"sub-{name}_run-{run}", series, own.gradients, own.grid.affine, **axis)
    participant(bids, out := tmp_path / "out", *FEW, "--ignore", "denoise", "gibbs")
    b0s = load(out, "sub-pair", "desc-preproc_dwi")[..., ::14]
    before = b0_error(scan(HEAD).series[..., 0])
    assert max(b0_error(b0) for b0 in np.moveaxis(b0s, 3, 0)) < 0.55 * before
    assert "from the images alone" in " ".join(record(out, "sub-pair")["undecided"])
    steps = {step["name"]: step["skipped"] for step in record(out, "sub-alike")["steps"]}
    assert (
        "share their distortion" in steps["fieldmaps"] and not record(out, "sub-alike")["warnings"]
    )


def test_a_like_b0_of_another_readout_time_is_not_taken_for_the_opposite(tmp_path):
    bids, axis = new_dataset(tmp_path / "bids"), {"PhaseEncodingAxis": "j"}
    run = add_head(bids, "sub-01", PhaseEncodingDirection=None, **axis)
    for name, reverse in (("AP", False), ("PA", True)):
        b0 = scan(replace(HEAD, distortion=1.25, reverse_phase=reverse, seed=1)).series[..., 0]
        fields = axis | {"TotalReadoutTime": 0.025, "IntendedFor": run.name}
        add_map(bids, f"sub-01_dir-{name}_epi", b0, HEAD.grid.affine, **fields)
    participant(bids, out := tmp_path / "out", *ONLY_FIELDS)
    assert "dir-PA" in sidecar(out, "sub-01", "desc-preproc_fieldmap")["From"][1]
    assert b0_error(load(out, "sub-01", "desc-b0_dwiref")) < 0.5 * b0_error(
        scan(HEAD).series[..., 0]
    )


def test_a_pair_along_another_axis_is_named(tmp_path):
    bids = new_dataset(tmp_path)
    add_run(bids, "sub-01", THICK, B0FieldSource="a", PhaseEncodingDirection="j")
    for name, direction in (("LR", "i"), ("RL", "i-")):
        fields = {"B0FieldIdentifier": "a", "PhaseEncodingDirection": direction}
        add_map(bids, f"sub-01_dir-{name}_epi", THICK[..., 0], slab()[2], **fields)
    (plan,) = plan_dataset(bids).plans
    assert "its phase axis is not that of" in plan.warnings[0]


def test_each_pair_has_a_field_of_its_own(tmp_path):
    bids = new_dataset(tmp_path / "bids")
    for run, distortion in ((1, 2.5), (2, -1.5)):
        link = {"B0FieldIdentifier": f"shim{run}", "B0FieldSource": f"shim{run}"}
        for name, reverse in (("AP", False), ("PA", True)):
            own = replace(HEAD, distortion=distortion, reverse_phase=reverse, seed=run)
            add_head(bids, f"sub-01_dir-{name}_run-{run}", own, **link)
    participant(bids, out := tmp_path / "out", *FEW, "--ignore", "denoise", "gibbs")
    for name, share in (("preproc", 1), ("preproc2", -0.6)):
        error = load(out, "sub-01", f"desc-{name}_fieldmap") - share * TRUTH["fieldmap"]
        assert figure("field error, Hz", rms(error[TRUTH["mask"]])) < 2
    b0s = np.moveaxis(load(out, "sub-01", "desc-preproc_dwi")[..., ::14], 3, 0)
    assert max(map(b0_error, b0s)) < 0.5 * b0_error(scan(HEAD).series[..., 0])


def test_a_reverse_run_on_a_shifted_grid_serves(real_data, tmp_path):
    participant(real_data / "faults/reverse-run-shifted/bids", tmp_path, *ONLY_FIELDS)
    for name in ("AP", "PA"):
        assert (
            sidecar(tmp_path, f"sub-01_dir-{name}", "desc-preproc_fieldmap")["DifferenceLeft"] < 0.5
        )


def test_a_map_with_fewer_slices_serves_where_it_has_data(real_data, tmp_path):
    folder = real_data / "faults/fieldmap-with-fewer-slices"
    for form in ("bids", "clean"):
        participant(folder / form, tmp_path / form, *ONLY_FIELDS)
    own, clean = (load(tmp_path / f, "sub-01", "desc-preproc_fieldmap") for f in ("bids", "clean"))
    dwi, epi = (nib.load(next(folder.glob(f"bids/sub-01/{d}/*.gz"))) for d in ("dwi", "fmap"))
    start = round(np.linalg.solve(dwi.affine, epi.affine[:, 3])[2])
    both = np.s_[..., start : start + epi.shape[2]]
    brain = load(tmp_path / "clean", "sub-01", "desc-brain_mask")[both] > 0
    assert figure("Hz from the whole map's field", rms((own - clean)[both][brain])) < 0.7
    assert "of the brain lies outside" in record(tmp_path / "bids", "sub-01")["warnings"][0]


def test_links_follow_bids(tmp_path):
    bids, affine, forward = new_dataset(tmp_path), slab()[2], {"PhaseEncodingDirection": "j"}
    back, named = {"PhaseEncodingDirection": "j-"}, {"B0FieldIdentifier": "own"}
    expected = {}
    for name in ("source", "session", "sbref", "parts"):
        subject = f"sub-{name}" + "_ses-2" * (name == "session")
        run = add_run(bids, subject, THICK, B0FieldSource="own", **forward)
        stem = {
            "session": "sub-session_ses-1_epi",
            "sbref": "sub-sbref_dir-PA_sbref",
            "parts": "sub-parts_part-mag_epi",
        }.get(name, "sub-source_run-2_epi")
        expected[subject] = add_map(
            bids, stem, THICK[..., 0], affine, "dwi" if name == "sbref" else "fmap", **back, **named
        )
        add_map(bids, f"{subject}_acq-a_epi", THICK[..., 0], affine, IntendedFor=run.name, **back)
    add_map(bids, "sub-parts_part-imag_epi", THICK[..., 0], affine, **back, **named)
    survey = plan_dataset(bids)
    assert {plan.prefix: plan.blips[1].path for plan in survey.plans} == expected
    assert "sub-source_acq-a_epi.nii.gz was not used" in " ".join(survey.notices)


def test_the_header_gives_the_slice_axis(tmp_path):
    image = nib.Nifti1Image(THICK, slab()[2])
    image.header.set_dim_info(slice=1)
    add_run(new_dataset(tmp_path), "sub-01", image=image)
    assert plan_dataset(tmp_path).plans[0].scan.reference.metadata["SliceEncodingDirection"] == "j"


def gradient_echo(rng):
    """Return the magnitude, the field and the grid of a map with the head moved by 3 mm and 2°."""
    turn = Rotation.from_euler("xz", (8, 5), degrees=True).as_matrix() * [3.4, 3.4, 4]
    grid = Grid((64, 70, 44), nib.affines.from_matvec(turn, head.CENTRE - turn @ [32, 35, 22]))
    motion = nib.affines.from_matvec(
        Rotation.from_euler("y", 2, degrees=True).as_matrix(), [1, 2, -2]
    )
    points = nib.affines.apply_affine(motion, grid.points().reshape(3, -1).T).T.astype("f")
    magnitude = (
        [850, 1000, 450, 1200] @ head.tissue_shares(points, (3.4, 3.4, 4)) * (1 + points[0] / 300)
    )
    field = head.off_resonance(points) * HEAD.distortion / 0.05
    return magnitude.reshape(grid.shape), field.reshape(grid.shape), grid


def add_gradient_echo(bids, subject, form, rng, sign=1):
    (magnitude, field, grid), times = gradient_echo(rng), (0.005, 0.02)
    shared = 0.05 * grid.points()[0] + 1
    first, second = (
        magnitude * np.exp(1j * (sign * 2 * np.pi * field * time + shared))
        + rng.normal(0, 20, (*grid.shape, 2)) @ [1, 1j]
        for time in times
    )
    link = {"IntendedFor": f"dwi/{subject}_dwi.nii.gz"}

    def add(suffix, values, **fields):
        add_map(bids, f"{subject}_{suffix}", values, grid.affine, **fields)

    add("magnitude" + "1" * form.startswith("phase"), np.abs(first))
    if form == "phasediff":
        values = np.rint(np.angle(second * first.conj()) * 4096 / np.pi)
        add("phasediff", values, EchoTime1=times[0], EchoTime2=times[1], **link)
    elif form == "phases":
        for number, (echo, time) in enumerate(zip((first, second), times, strict=True), start=1):
            add(
                f"phase{number}",
                np.floor((np.angle(echo) / np.pi + 1) * 2048),
                EchoTime=time,
                **link,
            )
    else:
        scale = {"Hz": 1, "rad/s": 2 * np.pi, "T": 1 / 42.577e6}[form]
        add("fieldmap", sign * field * scale * (magnitude > 200), Units=form, **link)


# The form of the map, the order of the phantom's axes, and whether its encoding is reversed.
ECHOES = {
    "j": ("phasediff", (0, 1, 2), False),
    "j-": ("phases", (0, 1, 2), True),
    "i": ("Hz", (1, 0, 2), False),
    "i-": ("rad/s", (1, 0, 2), True),
    "k": ("T", (0, 2, 1), False),
    "k-": ("phasediff", (0, 2, 1), True),
}


@pytest.mark.parametrize("direction", ECHOES)
def test_a_gradient_echo_map_straightens_the_series(tmp_path, rng, direction):
    form, order, reverse = ECHOES[direction]
    series, bids = scan(replace(HEAD, reverse_phase=reverse)).series, new_dataset(tmp_path / "bids")
    encoding = {"PhaseEncodingDirection": direction, "TotalReadoutTime": 0.05}
    add_run(
        bids,
        "sub-01",
        series.transpose(*order, 3),
        HEAD.gradients,
        HEAD.grid.affine[:, [*order, 3]],
        **encoding,
    )
    add_gradient_echo(bids, "sub-01", form, rng)
    participant(bids, out := tmp_path / "out", *ONLY_FIELDS)
    field, b0 = (
        load(out, "sub-01", n).transpose(order) for n in ("desc-preproc_fieldmap", "desc-b0_dwiref")
    )
    assert figure("field error, Hz", rms((field - TRUTH["fieldmap"])[TRUTH["mask"]])) < 3
    assert figure("b0 error left", b0_error(b0) / b0_error(series[..., :2].mean(axis=3))) < 0.4
    assert (
        not record(out, "sub-01")["warnings"]
        and "gradient-echo" in record(out, "sub-01")["methods"]
    )
    assert "could not be drawn" not in (out / "sub-01.html").read_text()


def test_maps_that_are_wrong_or_incomplete_are_named_and_left_out(tmp_path, rng):
    bids = new_dataset(tmp_path / "bids")
    for name in ("sign", "axis", "bare", "broken"):
        unsigned = (
            {"PhaseEncodingDirection": None, "PhaseEncodingAxis": "j"} if name == "axis" else {}
        )
        add_head(bids, f"sub-{name}", replace(HEAD, reverse_phase=name == "axis"), **unsigned)
        add_gradient_echo(bids, f"sub-{name}", "phasediff", rng, -1 if name == "sign" else 1)
    (bids / "sub-bare/fmap/sub-bare_magnitude1.nii.gz").unlink()
    (bids / "sub-broken/fmap/sub-broken_phasediff.nii.gz").write_bytes(b"not an image")
    participant(bids, out := tmp_path / "out", *ONLY_FIELDS)
    for name, cause in (
        ("sign", "its opposite makes it better"),
        ("bare", "has no magnitude image"),
        ("broken", "is not a readable NIfTI"),
    ):
        own = record(out, f"sub-{name}")
        assert cause in own["warnings"][0] and "off-resonance" not in own["methods"]
    assert b0_error(load(out, "sub-axis", "desc-b0_dwiref")) < 0.4 * b0_error(
        scan(HEAD).series[..., 0]
    )


def test_masked_and_wrapped_maps_are_read_and_a_wrong_size_is_named(tmp_path, rng):
    bids, (magnitude, field, grid) = new_dataset(tmp_path / "bids"), gradient_echo(rng)
    brain, times = magnitude > 200, {"EchoTime1": 0.005, "EchoTime2": 0.0075}
    turns = field * 0.0025
    assert np.ptp(field[brain]) > 60 and np.abs(turns[brain]).max() < 0.4
    maps = {
        "wraps": ("fieldmap", (field + 20) % 40 - 20, {"Units": "Hz"}),
        "degrees": ("phasediff", 360 * turns * brain, times | {"Units": "deg"}),
        "unsigned": ("phasediff", np.rint(2048 + 4096 * turns) * brain, times),
        "small": ("fieldmap", field * brain, {"Units": "rad/s"}),
        "large": ("fieldmap", 2 * field * brain, {"Units": "Hz"}),
    }
    for name, (suffix, values, fields) in maps.items():
        run = add_head(bids, f"sub-{name}")
        add_map(bids, f"sub-{name}_{suffix}", values, grid.affine, IntendedFor=run.name, **fields)
        add_map(bids, f"sub-{name}_magnitude1", magnitude, grid.affine)
    participant(bids, out := tmp_path / "out", *ONLY_FIELDS)
    for name in ("wraps", "degrees", "unsigned"):
        error = load(out, f"sub-{name}", "desc-preproc_fieldmap") - TRUTH["fieldmap"]
        assert figure(f"{name}, Hz", rms(error[TRUTH["mask"]])) < 3
        assert not record(out, f"sub-{name}")["warnings"]
    for name in ("small", "large"):
        assert "times its size" in " ".join(record(out, f"sub-{name}")["warnings"])
