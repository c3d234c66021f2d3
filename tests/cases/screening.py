"""A small head, and how far a fault moves its maps."""

from hydiprep.simulate import Phantom
from hydiprep.simulate.schemes import shelled
from tests.support import dwimap, load, record

HEAD = Phantom(shelled([1000, 2500], [15, 15], 2), (5, 5, 5), (38, 46, 14), noise=20)
MEASURES = (("tensor", "fa", "inner"), ("tensor", "md", "inner"), ("qspace", "po", None))
FEW = ("--streamlines", 0, "--species", "phantom")


def errors(out, name, clean_out, clean_name):
    """Return the relative errors of FA, MD and Po in the clean scan's white matter."""
    white = load(clean_out, clean_name, "seg-tissue_dseg") == 2
    ran = [step["name"] for step in record(out, name)["steps"] if not step["skipped"]]
    return [
        dwimap(out, name, *measure)[white].mean()
        / dwimap(clean_out, clean_name, *measure)[white].mean()
        - 1
        for measure in MEASURES
        if measure[0] in ran
    ]
