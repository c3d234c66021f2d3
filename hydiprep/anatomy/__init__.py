"""Tissues, templates, regions and streamlines."""

from hydiprep.anatomy.labels.naming import Label
from hydiprep.anatomy.labels.regions import place_regions
from hydiprep.anatomy.registration.result import Registration
from hydiprep.anatomy.registration.templates import register_to_icbm, register_to_template
from hydiprep.anatomy.segmentation.hmrf import segment_tissues
from hydiprep.anatomy.segmentation.tissue_classes import classify_tissues
from hydiprep.tracts.tracking import Tractogram, track

__all__ = [
    "Label",
    "Registration",
    "Tractogram",
    "classify_tissues",
    "place_regions",
    "register_to_icbm",
    "register_to_template",
    "segment_tissues",
    "track",
]
