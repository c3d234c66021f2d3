"""What a figure is made of. The page is built from these, stored as JSON beside their pictures."""

from collections.abc import Sequence
from typing import Any

Panel = dict[str, Any]


def chart(image: bytes, caption: str) -> Panel:
    return {"kind": "chart", "image": image, "caption": caption}


def table(header: Sequence[str], rows: Sequence[Sequence[Any]], caption: str) -> Panel:
    return {
        "kind": "table",
        "header": list(header),
        "rows": [list(row) for row in rows],
        "caption": caption,
    }


def tile(
    image: bytes | str,
    title: str,
    scale: tuple[float, float, str] | None = None,
    key: Sequence[tuple[str, str]] = (),
) -> Panel:
    """One strip of slices. ``scale`` is the grey bar's ends and units; ``key`` names colours."""
    return {"image": image, "title": title, "scale": scale, "key": list(key)}


def slices(tiles: Sequence[Panel], layout: dict[str, Any], caption: str) -> Panel:
    return {"kind": "slices", "tiles": list(tiles), "caption": caption, **layout}


def note(text: str) -> Panel:
    return {"kind": "note", "caption": text}
