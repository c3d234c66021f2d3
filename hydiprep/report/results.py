"""A finished scan's derivatives, loaded as figures ask for them."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hydiprep.acquisition import Gradients, Timing, read_gradients
from hydiprep.anatomy.segmentation.hmrf import TISSUES
from hydiprep.bids import names
from hydiprep.bids.records import Record
from hydiprep.io.images import Image
from hydiprep.io.tables import read_own_table
from hydiprep.io.text import read_json
from hydiprep.models.qspace.shells import arithmetic_means, geometric_means
from hydiprep.numerics.grid import Grid
from hydiprep.numerics.shapes import surroundings

_HEAD_MARGIN = 0.08  # of the brain's length


class NotMade(Exception):
    """The step that gives a figure's data did not run, so the figure is simply left out."""


class ScanResults:
    def __init__(self, out_dir: Path, record: Record) -> None:
        self._out_dir, self.record = out_dir, record
        self._volumes: dict[str, np.ndarray] = {}

    def has(self, ending: str) -> bool:
        return self.record.find(self._out_dir, ending) is not None

    def path(self, ending: str) -> Path:
        if found := self.record.find(self._out_dir, ending):
            return found
        raise NotMade(ending)

    def endings(self, suffix: str) -> list[str]:
        own = f"{self.record.prefix}_"
        return [
            name.removeprefix(own)
            for name in self.record.files
            if name.startswith(own) and name.endswith(suffix)
        ]

    def image(self, name: str) -> np.ndarray:
        if name in self._volumes:
            return self._volumes[name]
        data = Image(self.path(f"{name}.nii.gz")).read()
        # Several figures show these.
        if name.endswith("_dseg") or name.startswith(
            ("model-tensor_", "model-shells_param-mean", "from-")
        ):
            self._volumes[name] = data
        return data

    def map(self, model: str, param: str, desc: str | None = None) -> np.ndarray:
        return self.image(names.join({"model": model, "param": param, "desc": desc}) + "_dwimap")

    def table(self, name: str) -> list[dict[str, str]]:
        return read_own_table(self.path(f"{name}.tsv"))

    def sidecar(self, name: str) -> dict[str, Any]:
        return read_json(self.path(f"{name}.json"))

    def first_model(self, *models: str) -> str:
        if found := next(filter(self.record.ran, models), None):
            return found
        raise NotMade(models[0])

    @cached_property
    def grid(self) -> Grid:
        return Image(self.path("desc-brain_mask.nii.gz")).grid

    @cached_property
    def mask(self) -> np.ndarray:
        return self.image("desc-brain_mask") > 0

    @cached_property
    def head(self) -> np.ndarray:
        """The mask with a margin, so that the scalp is in the picture."""
        return surroundings(self.mask, self.grid.zooms, _HEAD_MARGIN)

    @cached_property
    def tensor_fits(self) -> tuple[str, ...]:
        """Name the tensors to show. If the inner fit has every shell, the other only repeats it."""
        if not self.record.ran("tensor"):
            return ()
        inner_bmax = self.record.protocol.get("inner_bmax") or 0
        return ("inner",) if inner_bmax >= round(self.gradients.b_max) else ("inner", "all")

    @cached_property
    def gradients(self) -> Gradients:
        protocol, settings = self.record.protocol, self.record.settings
        bval, bvec, dwi = (
            self.path(f"desc-preproc_dwi.{ending}") for ending in ("bval", "bvec", "nii.gz")
        )
        return read_gradients(
            bval,
            bvec,
            dwi,
            timing=protocol["small_delta"]
            and Timing(protocol["small_delta"], protocol["big_delta"]),
            b0_threshold=settings["b0_threshold"],
            shell_tolerance=settings["shell_tolerance"],
        )

    @cached_property
    def shell_means(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the arithmetic and the geometric means, as masked voxels × shells."""
        if self.record.ran("shells"):
            return self.map("shells", "mean", "arithmetic")[self.mask], self.map(
                "shells", "mean", "geometric"
            )[self.mask]
        signal = Image(self.path("desc-preproc_dwi.nii.gz")).read_masked(self.mask)
        return arithmetic_means(signal, self.gradients), geometric_means(signal, self.gradients)

    def unmasked(self, values: np.ndarray) -> np.ndarray:
        volume = np.zeros(self.grid.shape, np.float32)
        volume[self.mask] = values
        return volume

    @cached_property
    def tissues(self) -> dict[str, np.ndarray]:
        """Return the masked voxels of each tissue, or of the whole brain if it is not segmented."""
        if not self.has("seg-tissue_dseg.nii.gz"):
            return {"brain": np.ones(self.mask.sum(), bool)}
        labels = self.image("seg-tissue_dseg")[self.mask]
        return {
            name: labels == value for value, name in enumerate(TISSUES, start=1) if value in labels
        }

    @cached_property
    def b0(self) -> np.ndarray:
        return self.image("desc-b0_dwiref")

    @cached_property
    def b0_backdrop(self) -> np.ndarray:
        """Return b0 from 0 to 1, with its dim parts lifted so that the scalp shows."""
        return np.sqrt(np.clip(self.b0 / np.percentile(self.b0[self.mask], 99), 0, 1))

    @cached_property
    def backdrop(self) -> np.ndarray:
        """Return FA, or else b0, scaled from 0 to 1."""
        if self.record.ran("tensor"):
            return np.clip(self.map("tensor", "fa", "inner") / 0.9, 0, 1)
        b0 = self.shell_means[0][:, 0]
        return self.unmasked(np.clip(b0 / np.percentile(b0, 98), 0, 1))
