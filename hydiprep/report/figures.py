"""Drawing a scan's figures. One that cannot be drawn leaves a note, and costs nothing else."""

import logging
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from hydiprep.bids import names
from hydiprep.bids.derivatives import ScanFolder
from hydiprep.bids.records import Record
from hydiprep.errors import explain
from hydiprep.io.atomic import write_bytes, write_json
from hydiprep.report import charts, fibres, noise, panels, planes, review
from hydiprep.report.maps import Maps
from hydiprep.report.panels import Panel
from hydiprep.report.results import NotMade, ScanResults

_LOG = logging.getLogger("hydiprep")
_SECTIONS: dict[str, Callable[[ScanResults], Iterable[Panel]]] = {
    "q-space sampling": charts.sampling,
    "Noise": noise.noise_table,
    "SNR per shell": charts.snr,
    "Signal decay": charts.decay,
    "Brain mask": lambda scan: Maps(scan, margin=0.08).mask(),
    "Raw and corrected": lambda scan: Maps(scan, margin=0.08).comparison(),
    "Motion and outliers": charts.motion,
    "Distortion": lambda scan: Maps(scan).distortion(),
    "Residuals": review.residuals,
    "Ranges": review.ranges,
    "Maps": lambda scan: Maps(scan).overview(),
    "Shell means": lambda scan: Maps(scan).shells(),
    "Fast and slow diffusion": lambda scan: Maps(scan).biexponential(),
    "Other models": lambda scan: Maps(scan).other_models(),
    "Tissue histograms": charts.histograms,
    "Crossing fibres": fibres.glyphs,
    "Anatomical image": lambda scan: Maps(scan).anatomy(),
    "Segmentation and regions": lambda scan: Maps(scan).regions(),
    "Mask and regions in three planes": planes.three_planes,
    "Tractogram": fibres.tractogram,
    "Comparison of shells": charts.shell_comparison,
    "Regions": charts.region_tables,
}


def draw_figures(
    out_dir: Path, record: Record, each: Callable[..., Iterable[list[Panel]]] = map
) -> None:
    """``each`` is like `map`, and may draw the sections side by side."""
    scan, index = ScanResults(out_dir, record), ScanFolder(out_dir, record.prefix).figure_index

    def attempt(title: str) -> list[Panel]:
        try:
            return list(_SECTIONS[title](scan))
        except NotMade:
            return []
        except Exception as error:
            _LOG.exception("the figure %r could not be drawn", title)
            return [panels.note(f"This figure could not be drawn: {explain(error)}")]

    # The slowest come late in the page. Begun last, they would leave the other cores idle.
    sections, backwards = [], list(each(attempt, list(reversed(_SECTIONS))))
    for title, drawn in zip(_SECTIONS, reversed(backwards), strict=True):
        for number, picture in enumerate(pictures(drawn), start=1):
            name = f"{record.prefix}_desc-{names.label(title.title())}{number}_figure.webp"
            picture["image"] = write_bytes(index.with_name(name), picture["image"]).name
        if drawn:
            sections.append({"title": title, "panels": drawn})
    write_json(index, {"sections": sections})


def pictures(drawn: Iterable[Panel]) -> list[dict[str, Any]]:
    """Return the parts of panels that hold an image."""
    return [part for panel in drawn for part in panel.get("tiles", [panel]) if "image" in part]
