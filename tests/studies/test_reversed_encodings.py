"""Reversed phase encodings, as converters and scanners describe them."""

from dataclasses import replace

import numpy as np

from hydiprep.simulate import scan
from tests.cases.fieldmaps import FEW, HEAD, ONLY_FIELDS, TRUTH, add_head, add_map, b0_error
from tests.commands import participant
from tests.figures import figure
from tests.support import (
    add_run,
    alarms,
    load,
    messages,
    new_dataset,
    record,
    rms,
    sidecar,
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
    assert messages(out, "sub-pair", "polarity-guessed") in record(out, "sub-pair")["undecided"]
    steps = {step["name"]: step["skipped"] for step in record(out, "sub-alike")["steps"]}
    assert "share their distortion" in steps["fieldmaps"] and not alarms(out, "sub-alike")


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
