"""Maps and overlays, as strips of slices for the page's slider."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from hydiprep.bids import names
from hydiprep.models.qspace.shells import shell_bvals
from hydiprep.report import panels
from hydiprep.report.charts import MILLI
from hydiprep.report.drawing import AXES_KEY, MASK_COLOUR, Slicer, tinted
from hydiprep.report.label_images import coloured_labels
from hydiprep.report.panels import Panel
from hydiprep.report.results import NotMade, ScanResults

_MOST_SHELLS = 9
_IN_OTHER_FIGURES = (
    *("tensor", "shells", "biexp", "dsi", "qspace", "qball"),
    *("gqi", "decon", "csd", "mdti", "quaq"),
)

# Title, then model, param and desc, in the order of Figure 1 of the 2007 paper.
_FIGURE_1 = (
    *(
        (f"{title}, {desc} shells", "tensor", param, desc)
        for desc in ("inner", "all")
        for title, param in (
            ("FA", "fa"),
            ("MD", "md"),
            ("Colour FA", "colorfa"),
            ("Tensor residual", "rms"),
        )
    ),
    ("Po, qspace", "qspace", "po", None),
    ("MD, qspace", "qspace", "md", None),
    ("Colour FWHM, dsi", "dsi", "colorfwhm", None),
    ("Outer shell over S0", "shells", "outer", "geometric"),
    ("Po, dsi", "dsi", "po", None),
    ("MD, dsi", "dsi", "md", None),
    ("GFA, q-ball", "qball", "gfa", None),
    ("QA, gqi", "gqi", "qa", None),
    ("RTAP, mm⁻²", "qspace", "rtap", None),
    ("RTPP, mm⁻¹", "qspace", "rtpp", None),
)
_FIGURE_4 = tuple(
    (title, "biexp", param, None)
    for title, param in (
        ("Fast fraction", "ffast"),
        ("Slow fraction", "fslow"),
        ("Fast diffusivity", "dfast"),
        ("Slow diffusivity", "dslow"),
    )
)


class Maps:
    def __init__(self, scan: ScanResults, shows_head: bool = False) -> None:
        self._scan = scan
        self._slicer = Slicer(scan.grid, scan.head if shows_head else scan.mask)
        self._brain = self._slicer.strip(scan.mask)

    def _grey(
        self, volume: np.ndarray, title: str, units: str = "", top: float | None = None
    ) -> Panel:
        strip = self._slicer.strip(volume) * (1000 if units == MILLI else 1)
        top = top or float(f"{1.15 * np.percentile(strip[self._brain], 97):.2g}") or 1.0
        return panels.tile(strip / top, title, (0, top, units))

    def _overlay(
        self, backdrop: np.ndarray, labels: np.ndarray, colours: Sequence[str], opacity: float
    ) -> np.ndarray:
        return tinted(self._slicer.strip(backdrop), self._slicer.strip(labels), colours, opacity)

    def _panel(self, tiles: list[Panel], caption: str, zoom: int = 1) -> Iterator[Panel]:
        if tiles:
            yield panels.slices(tiles, self._slicer.layout, caption, zoom)

    def _models(
        self, rows: Sequence[tuple[str, str, str, str | None]], caption: str
    ) -> Iterator[Panel]:
        tiles = []
        for title, model, param, desc in rows:
            with suppress(NotMade):
                volume = self._scan.map(model, param, desc)
                if volume.ndim == 4:
                    tiles.append(self._coloured(volume, title))
                else:
                    units = MILLI if param in ("md", "dfast", "dslow") else ""
                    tiles.append(
                        self._grey(
                            volume, title, units, 1.0 if param in ("fa", "ffast", "fslow") else None
                        )
                    )
        return self._panel(tiles, caption)

    def overview(self) -> Iterator[Panel]:
        caption = "Tensor and displacement measures (Figure 1 of Wu and Alexander 2007)."
        if "all" in self._scan.tensor_fits:
            caption += (
                " In CSF, the tensor of all shells fits the noise floor, and its FA means nothing."
            )
            return self._models(_FIGURE_1, caption)
        rows = [
            (title.removesuffix(", inner shells"), model, param, desc)
            for title, model, param, desc in _FIGURE_1
            if (model, desc) != ("tensor", "all")
        ]
        return self._models(rows, caption)

    def biexponential(self) -> Iterator[Panel]:
        return self._models(
            _FIGURE_4, "The bi-exponential fit (Figure 4 of Wu and Alexander 2007)."
        )

    def other_models(self) -> Iterator[Panel]:
        """Show the scalar and colour maps of any other model, from their sidecars alone."""
        scan = self._scan
        for model in (name for name in scan.record.models if name not in _IN_OTHER_FIGURES):
            tiles: list[Panel] = []
            caption = model
            for name in map(names.stem, scan.endings("_dwimap.json")):
                if name.startswith(f"model-{model}_") and "_param-tdi_" not in name:
                    sidecar = scan.sidecar(name)
                    caption = f"{sidecar['Model']['Description']} ({model})."
                    tiles += self._described(name, sidecar)
            if tiles:
                yield from self._panel(tiles, caption)
            else:
                yield panels.note(f"{caption} It has no scalar map to show.")

    def _described(self, name: str, sidecar: dict[str, Any]) -> Iterator[Panel]:
        kind, found = sidecar.get("OrientationEncoding", {}).get("Type"), names.entities(name)
        key = " ".join(found[entity] for entity in ("param", "desc") if entity in found)
        title = f"{key}: {sidecar['Description']}"
        if kind == "dec":
            yield self._coloured(self._scan.image(name), title)
        elif not kind:
            strip, units = self._slicer.strip(self._scan.image(name)), sidecar["Units"]
            low, high = np.percentile(strip[self._brain], [3, 97])
            low, high = (float(f"{1.15 * end:.2g}") for end in (min(low, 0), max(high, 0)))
            high = high if high > low else float(strip.max()) or 1.0
            image = (strip - low) / (high - low) * self._brain
            yield panels.tile(image, title, (low or 0, high, "" if units == "1" else units))

    def _coloured(self, volume: np.ndarray, title: str) -> Panel:
        strip = self._slicer.strip(volume)
        top = np.percentile(strip[self._brain].max(axis=1), 99) or 1
        return panels.tile(strip / top, title, key=AXES_KEY)

    def shells(self) -> Iterator[Panel]:
        scan, tiles = self._scan, []
        bvals = shell_bvals(scan.gradients)
        stride = 1 + (len(bvals) - 1) // _MOST_SHELLS
        for desc in ("arithmetic", "geometric") if scan.record.ran("shells") else ():
            means = scan.map("shells", "mean", desc)
            # The two means of b0 are as good as the same.
            for shell in range(0 if desc == "arithmetic" else stride, len(bvals), stride):
                title = f"{desc.capitalize()} mean, b {bvals[shell]:.0f}"
                tiles.append(self._grey(means[..., shell], title, "a.u."))
        for desc in ("arithmetic", "geometric"):
            with suppress(NotMade):
                slopes = scan.map("shells", "adc", desc)
                for run in range(0, slopes.shape[3], stride):
                    tiles.append(
                        self._grey(
                            slopes[..., run],
                            f"D {desc}, b {bvals[run]:.0f}–{bvals[run + 2]:.0f}",
                            MILLI,
                        )
                    )
        return self._panel(
            tiles,
            "Shell means, and diffusivities over three shells at a time (Figure 3 of Wu and"
            " Alexander 2007).",
        )

    def mask(self) -> Iterator[Panel]:
        scan = self._scan
        b0, backdrop = scan.b0, scan.b0_backdrop
        tiles = [
            self._grey(b0, "b0", "a.u."),
            panels.tile(self._overlay(backdrop, scan.mask, [MASK_COLOUR], 0.25), "Brain mask"),
            self._grey(scan.image("desc-noise_dwiref"), "Noise σ", "a.u."),
        ]
        with suppress(NotMade):
            tiles.append(self._grey(scan.image("desc-gain_dwiref"), "Coil's gain"))
        return self._panel(tiles, "The mask should hold the whole brain, and no scalp or eye.")

    def comparison(self) -> Iterator[Panel]:
        scan, tiles = self._scan, []
        pairs = scan.image("desc-comparison_dwiref")
        for number, volume in enumerate(scan.sidecar("desc-comparison_dwiref")["Volumes"]):
            top = float(f"{1.15 * np.percentile(pairs[..., 2 * number + 1][scan.mask], 98):.2g}")
            which = f"volume {volume}, b {scan.gradients.bvals[volume]:.0f}"
            tiles += [
                self._grey(pairs[..., 2 * number + k], f"{state}, {which}", "a.u.", top)
                for k, state in enumerate(("Raw", "Corrected"))
            ]
        return self._panel(tiles, "In each of these shells, the volume that was changed most.")

    def distortion(self) -> Iterator[Panel]:
        if not self._scan.has("desc-blips_dwiref.nii.gz"):
            return self._gradient_echo()
        blips = self._scan.image("desc-blips_dwiref")
        top = float(f"{np.percentile(blips[self._scan.mask], 98):.2g}")
        titles = ("Forward, before", "Reverse, before", "Forward, after", "Reverse, after")
        tiles = [self._grey(blips[..., k], title, "a.u.", top) for k, title in enumerate(titles)]
        left = self._scan.sidecar("desc-preproc_fieldmap")["DifferenceLeft"]
        return self._panel(
            tiles,
            f"The b0s of opposite phase encoding. Correction left {left:.0%} of their difference.",
        )

    def _gradient_echo(self) -> Iterator[Panel]:
        field = self._scan.image("desc-preproc_fieldmap")
        reach = float(f"{np.abs(field[self._scan.mask]).max():.2g}") or 1.0
        image = self._slicer.strip(field) / (2 * reach) + 0.5
        caption = "The map has no magnitude, so it was placed by its header alone."
        if fit := self._scan.sidecar("desc-preproc_fieldmap").get("Fit"):
            caption = (
                f"The series explains {fit['Uncorrected']:.0%} of the detail in the map's magnitude"
                f" before correction, and {fit['Corrected']:.0%} after it."
            )
        return self._panel([panels.tile(image, "Field", (-reach, reach, "Hz"))], caption)

    def anatomy(self) -> Iterator[Panel]:
        scan, tiles = self._scan, []
        for ending in scan.endings("_metrics.json"):
            if ending.startswith("desc-coreg"):
                space = scan.sidecar(names.stem(ending))["Space"]
                image = scan.image(f"desc-{space}_dwiref")
                slope = np.linalg.norm(np.gradient(image, *scan.grid.zooms), axis=0)
                edges = scan.mask & (slope > np.percentile(slope[scan.mask], 85))
                tiles += [
                    self._grey(image, space, "a.u."),
                    panels.tile(
                        self._overlay(scan.b0_backdrop, edges, [MASK_COLOUR], 0.4),
                        f"Edges of {space} on b0",
                    ),
                    self._grey(scan.backdrop, "FA" if scan.record.ran("tensor") else "b0", top=1.0),
                ]
        return self._panel(
            tiles, "The aligned image's ventricles should lie on those of b0.", zoom=2
        )

    def regions(self) -> Iterator[Panel]:
        tiles = []
        for labels in coloured_labels(self._scan):
            pixels = self._overlay(self._scan.backdrop, labels.numbers, labels.colours, 0.6)
            tiles.append(panels.tile(pixels, labels.title, key=labels.key))
        return self._panel(tiles, "Label images over FA, where a tensor was fitted.", zoom=2)
