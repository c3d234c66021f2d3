"""Pictures as WebP bytes, their colours, and the slices that they show."""

import colorsys
import io
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from nibabel import orientations
from PIL import Image, ImageDraw, ImageFont

from hydiprep.numerics.grid import Grid
from hydiprep.numerics.shapes import bounding_box

TISSUE_COLOURS = {"GM": "#d95f02", "WM": "#2f7fe0", "CSF": "#1b9e77", "brain": "#808080"}
MASK_COLOUR, TEMPLATE_COLOUR = "#ff3030", "#ffe14d"
AXES_KEY = (("left-right", "#ff0000"), ("front-back", "#00c000"), ("up-down", "#2060ff"))
SIDES = ("LR", "PA", "IS")
_PALETTE = (
    "#ff4040",
    "#ff9f1c",
    "#2ee66b",
    "#3fa7ff",
    "#c77dff",
    "#ffe94d",
    "#00e5e5",
    "#ff7eb9",
    "#b5e61d",
)
_GOLDEN_RATIO = 0.618034  # Steps of this size keep successive hues far apart.
_MOST_FRAMES, _MOST_WIDTH = 13, 200


def as_rgb(pixels: np.ndarray) -> np.ndarray:
    """Return rows × columns × RGB as bytes, from bytes or from values of 0 to 1, grey or not."""
    if pixels.dtype != np.uint8:
        pixels = (np.clip(np.nan_to_num(pixels), 0, 1) * 255 + 0.5).astype(np.uint8)
    return pixels if pixels.ndim == 3 else np.dstack([pixels] * 3)


def encode(pixels: np.ndarray, quality: int = 82) -> bytes:
    """Return an image that `as_rgb` takes, as WebP."""
    buffer = io.BytesIO()
    Image.fromarray(as_rgb(pixels)).save(buffer, "WEBP", quality=quality, method=0)
    return buffer.getvalue()


def rgb(colour: str) -> np.ndarray:
    return np.array(list(bytes.fromhex(colour[1:])), np.float32) / 255


def distinct_colours(count: int) -> list[str]:
    """Return bright colours, of which no two are the same."""
    colours = list(_PALETTE[:count])
    for number in range(len(colours), count):
        hue, lightness = number * _GOLDEN_RATIO % 1, (0.4, 0.6, 0.78)[number % 3]
        channels = colorsys.hls_to_rgb(hue, lightness, 0.9)
        colours.append("#" + bytes(round(255 * channel) for channel in channels).hex())
    return colours


def tinted(
    grey: np.ndarray, labels: np.ndarray, colours: Sequence[str], opacity: float
) -> np.ndarray:
    """Lay labels, which count from one into ``colours``, over a grey image."""
    pixels, is_marked = np.dstack([grey.astype(np.float32)] * 3), labels > 0
    table = np.array([rgb(colour) for colour in colours], np.float32).reshape(-1, 3)
    marks = table[labels[is_marked].astype(int) - 1]
    pixels[is_marked] = (1 - opacity) * pixels[is_marked] + opacity * marks
    return pixels


def diverging(values: np.ndarray) -> np.ndarray:
    """Colour values from -1 to 1 from blue through white to red, and NaN grey."""
    ends = np.array([rgb("#2166ac"), rgb("#f7f7f7"), rgb("#b2182b")])
    pixels = np.stack([np.interp(values, [-1, 0, 1], channel) for channel in ends.T], axis=-1)
    return np.where(np.isnan(values)[..., None], 0.6, pixels)


def resized(cut: np.ndarray, size: tuple[int, int], is_smooth: bool = True) -> np.ndarray:
    """Return an image of one channel or several, at another width and height."""
    if cut.ndim == 3:
        return np.dstack([resized(cut[..., k], size, is_smooth) for k in range(cut.shape[2])])
    method = Image.Resampling.BILINEAR if is_smooth else Image.Resampling.NEAREST
    return np.asarray(Image.fromarray(np.ascontiguousarray(cut, np.float32)).resize(size, method))


@cache
def _font() -> Any:
    return ImageFont.load_default(14)


def labelled(pixels: np.ndarray, title: str = "", sides: str = "") -> np.ndarray:
    """Write a title at the bottom of an image, and the names of its sides at the top."""
    image = Image.fromarray(as_rgb(pixels))
    pen = ImageDraw.Draw(image)
    texts = [((image.width // 2, image.height - 2), title, "md")]
    if sides:
        texts += [((3, 2), sides[0], "la"), ((image.width - 3, 2), sides[1], "ra")]
    for place, text, anchor in texts:
        pen.text(place, text, "white", _font(), anchor, stroke_width=1, stroke_fill="black")
    return np.asarray(image)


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
            "frame": int(0.6 * len(self._frames)),  # through the ventricles of a whole brain
            "aspect": float(extent[0] / extent[1]),
            "sides": SIDES[in_plane[0]],
        }

    def upright(self, volume: np.ndarray) -> np.ndarray:
        """Return a volume with its axes nearest to right, anterior and superior."""
        return orientations.apply_orientation(volume, self._orientation)

    def strip(self, volume: np.ndarray) -> np.ndarray:
        slices = np.moveaxis(self.upright(volume)[self._box], self._across, 0)[self._frames]
        frames = slices[:, :: self._thin, :: -self._thin].swapaxes(1, 2)
        return np.concatenate(frames)
