"""The sections of the report that show slices of maps."""

from collections.abc import Iterator

from hydiprep.report.maps import Maps
from hydiprep.report.panels import Panel
from hydiprep.report.results import ScanResults

_HEAD_MARGIN = 0.08  # of the brain's size, so that the scalp is in the picture


def mask(scan: ScanResults) -> Iterator[Panel]:
    return Maps(scan, margin=_HEAD_MARGIN).mask()


def before_and_after(scan: ScanResults) -> Iterator[Panel]:
    return Maps(scan, margin=_HEAD_MARGIN).comparison()


def distortion(scan: ScanResults) -> Iterator[Panel]:
    return Maps(scan).distortion()


def overview(scan: ScanResults) -> Iterator[Panel]:
    return Maps(scan).overview()


def shells(scan: ScanResults) -> Iterator[Panel]:
    return Maps(scan).shells()


def biexponential(scan: ScanResults) -> Iterator[Panel]:
    return Maps(scan).biexponential()


def other_models(scan: ScanResults) -> Iterator[Panel]:
    return Maps(scan).other_models()


def anatomy(scan: ScanResults) -> Iterator[Panel]:
    return Maps(scan).anatomy()


def regions(scan: ScanResults) -> Iterator[Panel]:
    return Maps(scan).regions()
