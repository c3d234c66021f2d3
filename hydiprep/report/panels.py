"""What a figure is made of. The page is built from these, stored as JSON beside their pictures."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hydiprep.report.drawing import as_rgb, encode
from hydiprep.report.plots import Plot

Panel = dict[str, Any]
Key = Sequence[tuple[str, str]]  # names, each with its colour


def chart(image: bytes, caption: str, key: Key = ()) -> Panel:
    return {"kind": "chart", "image": image, "caption": caption, "key": list(key)}


def plots(each: Sequence[Plot], caption: str) -> Panel:
    return {"kind": "plots", "plots": [plot.described() for plot in each], "caption": caption}


def table(header: Sequence[str], rows: Sequence[Sequence[Any]], caption: str) -> Panel:
    return {
        "kind": "table",
        "header": list(header),
        "rows": [list(row) for row in rows],
        "caption": caption,
    }


def tile(
    strip: np.ndarray, title: str, scale: tuple[float, float, str] | None = None, key: Key = ()
) -> Panel:
    """One strip of slices, from 0 to 1. ``scale`` is the grey bar's ends and units."""
    return {"pixels": as_rgb(strip), "title": title, "scale": scale, "key": list(key)}


def slices(tiles: Sequence[Panel], layout: dict[str, Any], caption: str, zoom: int = 1) -> Panel:
    """Put the tiles side by side in one picture, which the page cuts up again.

    WebP halves the resolution of colour. So marks of one voxel's width need a ``zoom`` of 2.
    """
    pixels = np.hstack([own["pixels"] for own in tiles])
    image = encode(pixels.repeat(zoom, 0).repeat(zoom, 1), 70) if zoom > 1 else encode(pixels)
    described = [{name: own[name] for name in ("title", "scale", "key")} for own in tiles]
    return {"kind": "slices", "image": image, "tiles": described, "caption": caption, **layout}


def note(text: str) -> Panel:
    return {"kind": "note", "caption": text}
