"""Planning one scan: its supplied files, its field maps, and then each stage's steps."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hydiprep.anatomy.labels.naming import find_label_table, read_labels
from hydiprep.bids import names, sidecars, supplied
from hydiprep.bids.anatomical import Anatomy, find_anatomies
from hydiprep.bids.dataset import Dataset, is_preprocessed
from hydiprep.bids.fieldmaps import Fieldmaps
from hydiprep.bids.participants import Participants, kind_of_subject
from hydiprep.bids.scans import Scan
from hydiprep.errors import InputError, UsageError
from hydiprep.findings import Finding, finding
from hydiprep.io.images import Image
from hydiprep.io.volumes import read_volume
from hydiprep.planning.plan import Plan
from hydiprep.settings import Settings
from hydiprep.stages import all_stages
from hydiprep.stages.atlas import atlas_name
from hydiprep.stages.segmentation import choose_segmenter

# A b in --shells may miss its shell's mean by this much, or by this share, since people round it.
_SHELL_SLACK, _RELATIVE_SHELL_SLACK = 100, 0.06


def plan_scan(
    scan: Scan,
    settings: Settings,
    dataset: Dataset,
    fieldmaps: Fieldmaps,
    participants: Participants | None,
    warnings: Sequence[Finding],
) -> Plan:
    """Return a scan's plan. ``warnings`` are those of its session."""
    _require_b0_and_weighting(scan, settings)
    scan = _keep_shells(scan, settings.shells)
    sidecars.stated_channels(scan.reference.metadata, scan.reference.path)  # raises if it is wrong
    traits = participants.traits(scan.prefix) if participants else {}
    species = settings.species or traits.get("species")
    age = participants.age_in_years(traits) if participants else None
    plan = Plan(
        scan,
        settings,
        dataset.root,
        steps=(),
        warnings=(*scan.warnings(), *warnings),
        segmenter=choose_segmenter(settings),
        subject=kind_of_subject(species, age),
        species=species,
    )
    plan = _with_fields(_with_supplied_files(plan, dataset), fieldmaps)
    for stage in all_stages():
        plan = replace(plan, steps=(*plan.steps, *stage.plan_steps(plan)))
    return replace(plan, warnings=tuple(dict.fromkeys(plan.warnings)))


def _require_b0_and_weighting(scan: Scan, settings: Settings) -> None:
    bval_file = scan.runs[0].bval_file
    if not scan.gradients.is_b0.any():
        lowest = f"its lowest b is {scan.gradients.bvals.min():g}"
        raise InputError(
            bval_file, f"has no b0 volume: {lowest}. Add one, or raise --b0-threshold."
        )
    if not scan.gradients.clusters:
        raise InputError(
            bval_file,
            f"has no weighted volume above --b0-threshold {settings.b0_threshold:g}. Are its"
            " b-values in s/mm²?",
        )


def _with_supplied_files(plan: Plan, dataset: Dataset) -> Plan:
    """Find the mask, the noise map, the labels and the anatomical images, and read each once."""
    scan, settings, warnings = plan.scan, plan.settings, list(plan.warnings)
    folders = list(settings.derivatives)
    if dataset.is_derivative or is_preprocessed(scan.reference.path):
        folders.append(dataset.root)
    mask_file = supplied.find_mask(scan, folders)
    noise_file = supplied.find_noise_map(scan, folders)
    atlas_names = [atlas_name(path) for path in settings.atlas]
    label_images = supplied.find_label_images(scan, settings.derivatives, atlas_names)
    anatomies: list[Anatomy] = []
    if not settings.ignores("anat"):
        taken = [*supplied.RESERVED_NAMES, *label_images, *atlas_names]
        anatomies, unusable = find_anatomies(scan, dataset.root, settings.derivatives, taken)
        warnings += unusable
    all_labels = list(label_images.values())
    for anatomy in anatomies:
        all_labels += anatomy.labels.values()

    if noise_file:
        Image(noise_file).verify()
    for path in filter(None, [mask_file, *all_labels]):
        read_volume(path)
    for table in filter(None, map(find_label_table, all_labels)):
        read_labels(table)
    warnings += _of_no_session(plan, [mask_file, *label_images.values()])
    if settings.derivatives and not (mask_file or noise_file or all_labels):
        warnings.append(finding("derivatives-unused"))
    return replace(
        plan,
        warnings=tuple(warnings),
        mask_file=mask_file,
        noise_file=noise_file,
        label_images=label_images,
        anatomies=tuple(anatomies),
    )


def _of_no_session(plan: Plan, images: list[Path | None]) -> Iterator[Finding]:
    """Report images that are laid on several sessions as they are, though the head has moved."""
    subject = plan.root / Path(plan.sources[0]).parts[0]
    for path in filter(None, images):
        if "ses" not in names.entities(path) and len(list(subject.glob("ses-*/dwi"))) > 1:
            yield finding("supplied-for-no-session", file=path.name)


def _with_fields(plan: Plan, fieldmaps: Fieldmaps) -> Plan:
    runs = plan.scan.runs
    sources = "--ignore" if plan.settings.ignores("fieldmaps") else fieldmaps.sources(runs)
    faulty = [path for run in runs for path in fieldmaps.unusable_for(run)]
    if faulty:
        warning = finding(
            "fieldmap-unusable", file=faulty[0].name, reason=fieldmaps.faults[faulty[0]]
        )
        plan = replace(plan, warnings=(*plan.warnings, warning))
    if isinstance(sources, str):
        return replace(plan, why_no_field=sources)
    pairs = [(source.blips[0], source.blips[1]) for source in sources if source.blips]
    return replace(plan, fields=tuple(sources), blips=pairs[0] if pairs else None)


def _keep_shells(scan: Scan, wanted: Sequence[float]) -> Scan:
    gradients = scan.gradients
    if not wanted:
        return scan
    keep = gradients.is_b0.copy()
    for b in (b for b in wanted if b > gradients.b0_threshold):
        nearest = min(gradients.clusters, key=lambda shell: abs(shell.b - b))
        slack = gradients.shell_tolerance or max(_SHELL_SLACK, _RELATIVE_SHELL_SLACK * b)
        if abs(nearest.b - b) > slack:
            raise UsageError(f"--shells {b:g} matches no shell. There are {gradients.describe()}.")
        keep[nearest.volumes] = True
    parts = np.split(keep, np.cumsum([len(run.volumes) for run in scan.runs])[:-1])
    runs = [run.select(part) for run, part in zip(scan.runs, parts, strict=True) if part.any()]
    return replace(scan, runs=tuple(runs))
