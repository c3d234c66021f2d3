"""Clean scans raise no false alarm."""

from dataclasses import replace

import numpy as np

from hydiprep.simulate import Receiver, scan
from hydiprep.simulate.schemes import SCHEMES, shelled
from hydiprep.simulate.tissues import HEAD_TISSUES
from tests.cases.protocols import HEAD, PROTOCOLS, SEED
from tests.commands import participant
from tests.support import add_run, alarms, messages, new_dataset, sidecar


def clean_phantoms():
    """Yield 50 phantoms with their participants' rows."""
    rng = np.random.default_rng(SEED)
    schemes = [
        *PROTOCOLS.values(),
        SCHEMES["ukb"](),
        SCHEMES["fiveshell"](),
        SCHEMES["eightshell"](),
    ]
    schemes += [shelled([1000], [6]), shelled([700], [12], 2), shelled([3000], [40], 2)]
    receivers = [
        Receiver(),
        Receiver(coil=3),
        Receiver(channels=4),
        Receiver(zero_filling=2),
        Receiver(parts="real"),
        Receiver(noise_variation=2, ringing=True),
    ]
    for number in range(50):
        tissues = ("reference", "sticks", "infant", "reference", "sticks")[number // 10]
        head = replace(
            HEAD,
            gradients=schemes[number % 10],
            grey=HEAD_TISSUES[tissues][0],
            white=HEAD_TISSUES[tissues][1],
            receiver=receivers[rng.integers(len(receivers))],
            noise=rng.uniform(8, 45),
            motion=rng.choice([0, 1, 3]),
            eddy=rng.choice([0, 0.01]),
            seed=number,
        )
        if number // 10 == 3:
            slow = replace(head.gradients, bvals=4 * head.gradients.bvals)
            head = replace(head, gradients=slow, scale=0.07, voxel_size=(0.35,) * 3, slowdown=4)
        yield head, "mouse" if head.scale < 1 else "human", 0.1 if tissues == "infant" else 30


def test_clean_phantoms_lose_no_volume_and_raise_no_false_alarm(tmp_path):
    bids, rows = new_dataset(tmp_path / "bids"), ["participant_id\tspecies\tage"]
    for number, (head, species, age) in enumerate(clean_phantoms()):
        series, affine = scan(head).series, head.grid.affine
        add_run(bids, f"sub-{number}", series, head.gradients, affine, PhaseEncodingDirection="j")
        rows.append(f"sub-{number}\t{species}\t{age}")
    (bids / "participants.tsv").write_text("\n".join(rows))
    participant(bids, out := tmp_path / "out", "--streamlines", 0, "--models", "tensor")
    untrue = {}
    for name in (f"sub-{number}" for number in range(50)):
        quality = sidecar(out, name, "desc-qc_metrics")
        assert not quality["DroppedVolumes"] and quality["GainRange"] < 1.02, name
        if own := [code for code in alarms(out, name) if not is_true_of_some(out, name, code)]:
            untrue[name] = own
    assert not untrue


def is_true_of_some(out, name, code):
    """Return True for what holds of a noisy, coarse or immature phantom."""
    if code == "noise-floor-uncertain":
        return "barely above it" in messages(out, name, code)
    return code in ("region-empty", "tissues-indistinct")
