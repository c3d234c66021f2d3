"""Random faults never pass with wrong numbers."""

import re
from collections import Counter
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from hydiprep.acquisition import Gradients
from hydiprep.simulate import scan, true_maps
from tests.cases.planting import FAULTS, plant
from tests.cases.protocols import HEAD, PROTOCOLS, SEED
from tests.commands import participant
from tests.figures import figure
from tests.support import add_run, alarms, dwimap, new_dataset, record

OPTIONS = ("--streamlines", 0, "--species", "human", "--models", "tensor")
MEASURES = (("tensor", "fa", "inner"), ("tensor", "md", "inner"), ("qspace", "po", None))


def white_matter(out, name, white):
    ran = [step["name"] for step in record(out, name)["steps"] if not step["skipped"]]
    maps = (dwimap(out, name, *measure)[white] for measure in MEASURES if measure[0] in ran)
    return np.array([values[values > 0].mean() for values in maps])


@pytest.fixture(scope="module", params=PROTOCOLS)
def planted(request, tmp_path_factory):
    """Return, for each fault, its largest error in white matter, its record and its case."""
    folder, head = (
        tmp_path_factory.mktemp(request.param),
        replace(HEAD, gradients=PROTOCOLS[request.param]),
    )
    bids, series, affine = new_dataset(folder / "bids"), scan(head).series, head.grid.affine
    rng = np.random.default_rng([SEED, list(PROTOCOLS).index(request.param)])
    add_run(bids, "sub-clean", series, head.gradients, affine)
    cases = {
        f"sub-{f.__name__.replace('_', '')}": plant(f, series, head.gradients, rng) for f in FAULTS
    }
    for name, case in cases.items():
        table = Gradients(case.bvals, np.where(case.bvecs.any(axis=1)[:, None], case.bvecs, 1))
        add_run(
            bids, name, gradients=table, affine=affine, image=nib.Nifti1Image(case.series, affine)
        )
    models = ("qspace",) * (request.param != "oneshell")
    participant(bids, out := folder / "out", *OPTIONS, *models, status=(0, 1))
    assert not alarms(out, "sub-clean")
    white = true_maps(head)["probseg"][..., 1] > 0.8
    clean, results = white_matter(out, "sub-clean", white), {}
    for name, case in cases.items():
        own = record(out, name)
        found = white_matter(out, name, white) if own["status"] == "done" else np.inf
        results[name] = np.abs(found / clean - 1).max(), own, case
    return results


def names_the_fault(own, case):
    first = own["error"] or next(iter(own["warnings"]), "")
    listed = " ".join(re.findall(r"volumes? ([\d, ]+)", first)).replace(",", " ").split()
    if case.volume is not None and listed and not own["error"]:
        return str(case.volume) in listed
    return own["prefix"] in first


def test_a_planted_fault_is_mended_or_named(planted):
    outcomes = {}
    for name, (error, own, case) in planted.items():
        named = own["verdict"] != "pass" and names_the_fault(own, case)
        outcomes[name] = "within 3%" if error < 0.03 else "named" if named else "missed"
        if outcomes[name] == "missed":
            print(name, error, case.volume, own["error"] or own["warnings"])
    counts = Counter(outcomes.values())
    figure("within 3%, named, missed", [counts[key] for key in ("within 3%", "named", "missed")])
    assert not [name for name, outcome in outcomes.items() if outcome == "missed"]
