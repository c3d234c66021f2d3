"""Deterministic tractography of the whole brain."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from hydiprep.options import Option
from hydiprep.settings import Settings
from hydiprep.stages.spec import MASK, Port, Section, Stage, Task, Upstream

if TYPE_CHECKING:
    from hydiprep.bids.sidecar_reader import FinishedScan
    from hydiprep.planning import Plan


# Each list has the best first.
_PEAKS = (
    *(
        (model, "peaks")
        for model in ("csd", "decon", "gqi", "qspace", "qball", "dsi", "quaq", "mdti")
    ),
    ("tensor", "v1_inner"),
)
_STOPPING_MAPS = (
    ("gqi", "qa"),
    ("decon", "qa"),
    ("tensor", "fa_inner"),
    ("qspace", "gfa"),
    ("qball", "gfa"),
    ("dsi", "gfa"),
)


def _peaks(plan: Plan) -> Port | None:
    """Return the peaks to follow. Another package's come first only if ``--models`` names it."""
    from hydiprep.models import MODELS

    offered = [(name, model.tracked) for name, model in MODELS.items() if model.tracked]
    named = [port for port in offered if port[0] in plan.settings.models]
    return plan.first_output([*named, *_PEAKS, *offered])


def _reason_to_skip(plan: Plan) -> str | None:
    from hydiprep.preproc.gradient_check import unmet_requirement

    if not plan.settings.streamlines:
        return "--streamlines 0"
    if not _peaks(plan):
        return "no model gives peaks"
    return unmet_requirement(plan.scan.reference.grid.shape)


def _notes(plan: Plan) -> Iterator[str]:
    if peaks := _peaks(plan):
        yield f"along {peaks[0]} peaks"


def _tasks(plan: Plan, upstream: Upstream) -> Iterator[Task]:
    from hydiprep.models import MODELS

    peaks = _peaks(plan)
    assert peaks
    model = MODELS[peaks[0]]
    needs = MASK | {"peaks_file": peaks}
    if model.stopping:
        needs["anisotropy_file"] = model.name, model.stopping
    elif stopping_map := plan.first_output(_STOPPING_MAPS):
        needs["anisotropy_file"] = stopping_map
    settings = plan.settings
    inputs = {"model": model.name, "count": settings.streamlines, "seed": settings.random_seed}
    yield Task("tracking", needs, inputs, maps=("density_file",))


def _methods(scan: FinishedScan) -> Iterator[str]:
    sidecar = scan.sidecar("tracking", "streamlines.json")
    stopping_map = sidecar["StoppingMap"].split()[-1].upper()
    yield (
        f"{sidecar['Count']:,} streamlines were tracked deterministically along the"
        f" {sidecar['Model']['Name']} peaks. They ended at a turn of {sidecar['MaxAngle']:g}°, or"
        f" where {stopping_map} fell under 0.6 of Otsu's threshold."
    )


STAGE = Stage(
    name="tracking",
    title="Tractography",
    work="hydiprep.interfaces:Track",
    tasks=_tasks,
    options=(
        Option("streamlines", "whole", f"0 for none (default {Settings.streamlines})", metavar="N"),
    ),
    reason_to_skip=_reason_to_skip,
    notes=_notes,
    methods=_methods,
    sections=(Section("anatomy", "Tractogram", "fibres:tractogram"),),
)
