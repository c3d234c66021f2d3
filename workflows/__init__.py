"""Nipype workflows: graphs only, no arithmetic."""

from hydiprep.workflows.dataset import init_hydiprep_wf
from hydiprep.workflows.models import init_models_wf
from hydiprep.workflows.preproc import init_preproc_wf
from hydiprep.workflows.scan import init_scan_wf
from hydiprep.workflows.segmentation import init_segmentation_wf

__all__ = [
    "init_hydiprep_wf",
    "init_models_wf",
    "init_preproc_wf",
    "init_scan_wf",
    "init_segmentation_wf",
]
