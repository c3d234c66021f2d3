"""The sections of the report that show slices of maps."""

from collections.abc import Iterator

from hydiprep.report.maps import Maps
from hydiprep.report.panels import Panel
from hydiprep.report.results import ScanResults


def mask(scan: ScanResults) -> Iterator[Panel]:
    return Maps(scan, shows_head=True).mask()


def before_and_after(scan: ScanResults) -> Iterator[Panel]:
    return Maps(scan, shows_head=True).comparison()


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
