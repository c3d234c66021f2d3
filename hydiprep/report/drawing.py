"""Pictures as WebP bytes: from arrays, and from Matplotlib."""

import io
from typing import Any

import numpy as np
from nibabel import orientations
from PIL import Image

from hydiprep.numerics.grid import Grid
from hydiprep.numerics.shapes import bounding_box

TISSUE_COLOURS = {"GM": "#d95f02", "WM": "#1f6fd0", "CSF": "#1b9e77", "brain": "#444444"}
_MOST_FRAMES, _MOST_WIDTH = 21, 200
_SIDES = ("LR", "PA", "IS")


def encode(pixels: np.ndarray, quality: int = 85) -> bytes:
    """Return rows × columns × RGB, as bytes or from 0 to 1, as WebP."""
    if pixels.dtype != np.uint8:
        pixels = (np.clip(pixels, 0, 1) * 255 + 0.5).astype(np.uint8)
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, "WEBP", quality=quality, method=0)
    return buffer.getvalue()


def load_matplotlib() -> None:
    """Import it and load its fonts, which takes longer than to draw most charts."""
    encode_chart(new_chart(height=1.5)[0])


def new_chart(columns: int = 1, height: float = 3.0, rows: int = 1) -> tuple[Any, Any]:
    """Return a figure of the page's width, and its flat list of axes."""
    from matplotlib.figure import Figure

    figure = Figure((10.5, height), dpi=130)
    axes = figure.subplots(rows, columns, squeeze=False).ravel()
    figure.subplots_adjust(0.07, 0.58 / height, 0.985, 1 - 0.32 / height, wspace=0.28, hspace=0.5)
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def encode_chart(figure: Any) -> bytes:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return encode(np.asarray(canvas.buffer_rgba())[..., :3], 85)


def rgb(colour: str) -> np.ndarray:
    return np.array(list(bytes.fromhex(colour[1:]))) / 255


class Slicer:
    """Cuts volumes into the same slices, the subject's left on the left, stacked as one strip."""

    def __init__(self, grid: Grid, mask: np.ndarray, most_frames: int = _MOST_FRAMES) -> None:
        self._orientation = orientations.io_orientation(grid.affine)
        upright = self.upright(mask)
        self._box = bounding_box(upright)
        counts = np.array([piece.stop - piece.start for piece in self._box])
        # Axial, unless the scan is a thin slab in another plane.
        self._across = 2 if min(upright.shape) >= 8 else 2 - int(counts[::-1].argmin())
        in_plane = [axis for axis in range(3) if axis != self._across]
        self._frames = np.unique(
            np.linspace(0, counts[self._across] - 1, most_frames).round().astype(int)
        )
        self.zooms = np.empty(3)
        self.zooms[self._orientation[:, 0].astype(int)] = grid.zooms
        extent = (counts * self.zooms)[in_plane]
        self._thin = 1 + int(counts[in_plane].max()) // _MOST_WIDTH
        self.layout: dict[str, Any] = {
            "frames": len(self._frames),
            "aspect": float(extent[0] / extent[1]),
            "sides": _SIDES[in_plane[0]],
        }

    def upright(self, volume: np.ndarray) -> np.ndarray:
        """Return a volume with its axes nearest to right, anterior and superior."""
        return orientations.apply_orientation(volume, self._orientation)

    def strip(self, volume: np.ndarray) -> np.ndarray:
        slices = np.moveaxis(self.upright(volume)[self._box], self._across, 0)[self._frames]
        frames = slices[:, :: self._thin, :: -self._thin].swapaxes(1, 2)
        return np.concatenate(frames)
