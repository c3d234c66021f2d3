"""The path under which the API reference of release 1.1 names `classify_tissues`."""

from hydiprep.anatomy.segmentation.tissue_classes import classify_tissues

__all__ = ["classify_tissues"]
