"""A scan's label images, with a colour for each region."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hydiprep.anatomy.labels.naming import read_own_labels
from hydiprep.bids import names
from hydiprep.io.images import Image
from hydiprep.report.drawing import TISSUE_COLOURS, distinct_colours
from hydiprep.report.results import ScanResults


class ColouredLabels(NamedTuple):
    """``numbers`` counts from one into ``regions`` and ``colours``. Both sides share a number."""

    name: str
    title: str
    numbers: np.ndarray
    regions: list[str]
    colours: list[str]

    @property
    def key(self) -> list[tuple[str, str]]:
        return list(zip(self.regions, self.colours, strict=True))


def coloured_labels(scan: ScanResults) -> Iterator[ColouredLabels]:
    from_po = scan.record.protocol.get("tissue_features", ["Po"]) == ["Po"]
    titles = {
        "tissue": f"Tissues, from {'Po' if from_po else 'anisotropy and mean signal'}",
        "hydi": "The nine regions",
    }
    for ending in scan.endings("_dseg.nii.gz"):
        name = names.entities(ending)["seg"]
        labels = read_own_labels(scan.path(f"{names.stem(ending)}.tsv"))
        regions = list(dict.fromkeys(label.region for label in labels))
        colours = distinct_colours(len(regions))
        if name == "tissue":
            colours = [TISSUE_COLOURS[region] for region in regions]
        values = np.array([0, *(label.value for label in labels)])
        numbers = np.array([0, *(1 + regions.index(label.region) for label in labels)], np.int32)
        order, voxels = np.argsort(values), Image(scan.path(ending)).read_volume(np.float64)
        numbered, is_labelled = np.zeros(voxels.shape, np.int32), voxels != 0
        rows = order[np.searchsorted(values, voxels[is_labelled], sorter=order)]
        numbered[is_labelled] = numbers[rows]
        yield ColouredLabels(name, titles.get(name, name), numbered, regions, colours)
