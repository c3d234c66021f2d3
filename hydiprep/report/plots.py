"""The charts of a scan's page, as data that the page turns into SVG.

Matplotlib took most of a report's time, and its pictures cannot follow the page's theme.
"""

import base64
import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

INK = "currentColor"
Span = tuple[float, float]
_TOP, _RIGHT, _BOTTOM = 24, 12, 40  # margins, in pixels


def span(values: ArrayLike, margin: float = 0.06) -> Span:
    """Return the range of the finite values and of zero, with a margin.

    Examples
    --------
    >>> span([2, 10], 0.1)
    (0.0, 11.0)
    """
    known = np.asarray(values, float)
    known = known[np.isfinite(known)]
    low, high = float(known.min(initial=0)), float(known.max(initial=0))
    extra = margin * (high - low) or 1.0
    return (low - extra if low else 0.0), high + extra


def round_ticks(low: float, high: float, least_step: float = 0) -> list[float]:
    """Return three to seven round numbers in a range.

    Examples
    --------
    >>> round_ticks(0, 11)
    [0, 2, 4, 6, 8, 10]
    """
    power = 10 ** math.floor(math.log10((high - low) / 3))
    step = max(
        least_step, *(n * power for n in (1, 2, 5) if n == 1 or n * power <= (high - low) / 3)
    )
    return [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]


class Plot:
    """One pair of axes. Set ``x_ticks`` or ``y_ticks`` to choose their places and names."""

    def __init__(
        self,
        x: Span,
        y: Span,
        *,
        title: str = "",
        x_label: str = "",
        y_label: str = "",
        is_log: bool = False,
        size: tuple[int, int] = (320, 230),
        left: int = 50,
    ) -> None:
        self._x, self._y, self._is_log = x, y, is_log
        self._texts = {"title": title, "x_label": x_label, "y_label": y_label}
        self._size, self._box = size, (left, _TOP, size[0] - _RIGHT, size[1] - _BOTTOM)
        self._marks: list[dict[str, Any]] = []
        self._image: str | None = None
        self.x_ticks: Sequence[float] = round_ticks(*x)
        self.y_ticks: Sequence[float] = round_ticks(*y)
        self.y_names: Sequence[str] = ()

    def _across(self, values: ArrayLike) -> np.ndarray:
        return np.interp(np.asarray(values, float), self._x, self._box[::2])

    def _down(self, values: ArrayLike) -> np.ndarray:
        values, ends = np.asarray(values, float), np.array(self._y)
        if self._is_log:
            values, ends = np.log(np.maximum(values, ends[0])), np.log(ends)
        return np.interp(values, ends, self._box[:0:-2])

    def _points(self, x: ArrayLike, y: ArrayLike) -> list[str]:
        pairs = zip(*np.broadcast_arrays(self._across(x), self._down(y)), strict=True)
        return [
            f"{across:.1f} {down:.1f}" for across, down in pairs if math.isfinite(across + down)
        ]

    def _add(self, path: str, colour: str, width: float, label: str, **style: Any) -> None:
        if path:
            mark = {"path": path, "colour": colour, "width": width, "label": label}
            self._marks.append(mark | {"cap": "round", "dashes": "none"} | style)

    def line(
        self, x: ArrayLike, y: ArrayLike, colour: str, label: str = "", dashes: str = "none"
    ) -> None:
        points = self._points(x, y)
        self._add(f"M{'L'.join(points)}" if points else "", colour, 1.5, label, dashes=dashes)

    def dots(self, x: ArrayLike, y: ArrayLike, colour: str, label: str = "") -> None:
        self._add("".join(f"M{point}h0" for point in self._points(x, y)), colour, 5, label)

    def bars(
        self, starts: Sequence[ArrayLike], ends: Sequence[ArrayLike], colour: str, width: float
    ) -> None:
        """Draw a stroke from each start to its end. Both are given as x and y."""
        pairs = zip(self._points(*starts), self._points(*ends), strict=True)
        self._add("".join(f"M{start}L{end}" for start, end in pairs), colour, width, "", cap="butt")

    def fill(self, pixels: np.ndarray) -> None:
        """Stretch an image of rows × columns × RGB, from 0 to 1, over the axes."""
        buffer = io.BytesIO()
        Image.fromarray((255 * pixels).astype(np.uint8)).save(buffer, "PNG", compress_level=3)
        self._image = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"

    def described(self) -> dict[str, Any]:
        """Return all that the page needs to draw it."""
        y_names = self.y_names or [f"{tick:g}" for tick in self.y_ticks]
        x_names = [f"{tick:g}" for tick in self.x_ticks]
        return self._texts | {
            "size": self._size,
            "box": self._box,
            "x_ticks": list(
                zip(self._across(self.x_ticks).round(1).tolist(), x_names, strict=True)
            ),
            "y_ticks": list(zip(self._down(self.y_ticks).round(1).tolist(), y_names, strict=True)),
            "marks": self._marks,
            "image": self._image,
        }
