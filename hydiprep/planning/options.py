"""Checks of the settings that hold for every scan."""

import shutil
from pathlib import Path

from hydiprep.anatomy.labels.images import find_label_table, read_labels
from hydiprep.anatomy.registration import icbm
from hydiprep.bids import names
from hydiprep.bids.supplied import RESERVED_NAMES
from hydiprep.errors import InputError, UsageError
from hydiprep.io.images import Image
from hydiprep.models import MODELS
from hydiprep.settings import Settings, check_values

_ANATOMICAL_SPACES = ("T1w", "T2w", "anat")


def check_settings(settings: Settings) -> None:
    check_values(settings)
    for name in settings.models:
        MODELS.named(name)
    if settings.fibre_radius and settings.fibre_radius < 0.1:
        raise UsageError(f"--fibre-radius {settings.fibre_radius:g} is too small. Give it in µm.")
    if settings.segmentation == "fast" and not shutil.which("fast"):
        raise UsageError("FSL's fast is not on the PATH. Load FSL, or use --segmentation hmrf.")
    for folder in settings.derivatives:
        if not folder.is_dir():
            raise UsageError(f"--derivatives {folder} is not a folder. Check the path.")
    if settings.template and not Image(settings.template).read_volume().max() > 0:
        raise InputError(settings.template, "holds no brain. Give a skull-stripped image.")
    taken = set(RESERVED_NAMES)
    for atlas in settings.atlas:
        Image(atlas).verify()
        if (table := find_label_table(atlas)) is None:
            raise InputError(atlas, f"has no label table. Put {names.stem(atlas)}.tsv beside it.")
        read_labels(table)
        if atlas_name(atlas) in taken:
            raise InputError(
                atlas, f"would be named {atlas_name(atlas)}, which is taken. Rename it."
            )
        taken.add(atlas_name(atlas))
    _check_spaces(settings)


def _check_spaces(settings: Settings) -> None:
    for request in template_spaces(settings):
        space, _, extra = request.partition(":")
        aliases = ("template", space_name(settings), *(() if settings.template else ("MNI",)))
        if space not in aliases or extra not in ("", "dwi"):
            raise UsageError(
                f"--output-spaces {request} is unknown. Use T1w, {' or '.join(aliases)}."
            )
        if extra and not settings.template:
            raise UsageError("the series can follow an affine only, so :dwi needs --template.")


def template_spaces(settings: Settings) -> list[str]:
    return [space for space in settings.output_spaces if space not in _ANATOMICAL_SPACES]


def wants_anatomical_space(settings: Settings) -> bool:
    return any(space in _ANATOMICAL_SPACES for space in settings.output_spaces)


def atlas_name(path: Path) -> str:
    return names.label_for_image(path, "atlas", "seg")


def space_name(settings: Settings) -> str:
    return (
        names.label_for_image(settings.template, "tpl", "space")
        if settings.template
        else icbm.SPACE
    )


def segmenter(settings: Settings) -> str:
    if settings.segmentation == "auto":
        return "fast" if shutil.which("fast") else "hmrf"
    return settings.segmentation
