"""Gradient-echo field maps, in each form that converters give."""

from dataclasses import replace

import numpy as np
import pytest

from hydiprep.simulate import scan
from tests.cases.fieldmaps import (
    ECHOES,
    HEAD,
    ONLY_FIELDS,
    TRUTH,
    add_gradient_echo,
    add_head,
    add_map,
    b0_error,
    gradient_echo,
)
from tests.commands import participant
from tests.figures import figure
from tests.support import (
    add_run,
    alarms,
    first_warning,
    load,
    new_dataset,
    record,
    rms,
)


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
    participant(bids, out := tmp_path / "out", *ONLY_FIELDS, pictures=True)
    field, b0 = (
        load(out, "sub-01", n).transpose(order) for n in ("desc-preproc_fieldmap", "desc-b0_dwiref")
    )
    assert figure("field error, Hz", rms((field - TRUTH["fieldmap"])[TRUTH["mask"]])) < 3
    assert figure("b0 error left", b0_error(b0) / b0_error(series[..., :2].mean(axis=3))) < 0.4
    assert not alarms(out, "sub-01") and "gradient-echo" in record(out, "sub-01")["methods"]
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
    for name, code, cause in (
        ("sign", "distortion-not-corrected", "its opposite"),
        ("broken", "fieldmap-unusable", "not a readable NIfTI"),
    ):
        assert cause in first_warning(out, f"sub-{name}", code)
        assert "off-resonance" not in record(out, f"sub-{name}")["methods"]
    assert alarms(out, "sub-bare") == ["fieldmap-without-magnitude"]
    for prefix in ("sub-axis", "sub-bare"):
        error = b0_error(load(out, prefix, "desc-b0_dwiref"))
        assert error < 0.4 * b0_error(scan(HEAD).series[..., 0])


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
        assert not alarms(out, f"sub-{name}")
    for name in ("small", "large"):
        assert "fieldmap-scale-doubtful" in alarms(out, f"sub-{name}")
