"""What every interface shares: resources, errors, reading a series and writing derivatives.

An interface leaves each result in its working folder under the end of its BIDS name, such as
``desc-brain_mask.nii``, beside its sidecar. Each is a named output, and ``derivatives`` lists them
all for the sink.
"""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    SimpleInterface,
    TraitedSpec,
    isdefined,
    traits,
)

from hydiprep.acquisition import Gradients, read_gradients
from hydiprep.acquisition.gradients import B0_THRESHOLD
from hydiprep.acquisition.timing import read_timing
from hydiprep.bids import names
from hydiprep.build import code_digest, source_digest
from hydiprep.errors import InputError, StepError, explain
from hydiprep.interfaces.ports import files, needed, optional
from hydiprep.io.atomic import write_json
from hydiprep.io.images import Image, read_mask, write_image
from hydiprep.io.text import read_json
from hydiprep.numerics.blocks import use_resources
from hydiprep.numerics.grid import Grid


class StepInputSpec(BaseInterfaceInputSpec):
    num_threads = traits.Int(1, usedefault=True, nohash=True, desc="threads to use")
    memory = traits.Int(nohash=True, desc="bytes allowed, which bounds the voxel blocks")
    code = traits.Str(
        desc="a hash of the code, which keeps other versions' results out of the cache"
    )


class StepOutputSpec(TraitedSpec):
    derivatives = files("every result and sidecar, for WriteDerivatives")


class Step(SimpleInterface):
    input_spec: type = StepInputSpec
    output_spec: type = StepOutputSpec

    def __init__(self, **inputs: Any) -> None:
        super().__init__(**inputs)
        self.inputs.code = self._code()

    def _code(self) -> str:
        return code_digest() + source_digest(*type(self).__mro__)

    def _run_interface(self, runtime: Any) -> Any:
        self._folder = Path(runtime.cwd)
        self._derivatives: list[Path] = []
        self._results: dict[str, Any] = {
            port: [] for port in self.output_spec().traits(several=True)
        }
        try:
            with use_resources(self.inputs.num_threads, self._given("memory")):
                results = self._run() or {}
        except Exception as error:
            raise StepError(explain(error)) from error
        finally:
            # Nipype keeps interfaces alive until the workflow ends, and pickles them.
            for name in [
                name
                for name in vars(self)
                if isinstance(getattr(type(self), name, None), cached_property)
            ]:
                delattr(self, name)
        self._results |= {
            key: str(value) if isinstance(value, Path) else value for key, value in results.items()
        }
        self._results["derivatives"] = list(map(str, self._derivatives))
        return runtime

    def _run(self) -> dict[str, Any] | None:
        raise NotImplementedError

    def _given(self, name: str, default: Any = None) -> Any:
        value = getattr(self.inputs, name)
        return value if isdefined(value) else default

    def _output(self, port: str, gzip: bool = False, /, **fields: str) -> Path:
        """Return where a result must be written, and make that file the output of this name."""
        trait = self.output_spec.class_traits()[port]  # type: ignore[attr-defined]
        path = self._folder / (trait.bids_name.format(**fields) + (".gz" if gzip else ""))
        if trait.several:
            self._results[port].append(str(path))
        else:
            self._results[port] = str(path)
        return path

    def _keep(self, path: Path, /, **sidecar: Any) -> Path:
        """List a file among the derivatives, with a sidecar if any fields are given."""
        self._derivatives.append(path)
        if sidecar:
            self._derivatives.append(write_json(names.beside(path, ".json"), sidecar))
        return path

    def _keep_image(self, path: Path, data: np.ndarray, grid: Grid, /, **sidecar: Any) -> Path:
        return self._keep(write_image(path, data, grid.affine), **sidecar)


class SeriesInputSpec(StepInputSpec):
    dwi_file = needed("the diffusion series")
    bval_file = needed("its b-values")
    bvec_file = needed("its directions, in FSL's convention")
    mask_file = optional("a brain mask, on any grid; by default all voxels")
    metadata_file = optional("the series' JSON sidecar, for the pulse timing")
    metadata = traits.Dict(desc="sidecar fields that override that file's")
    small_delta = traits.Float(desc="δ in seconds; overrides the sidecar")
    big_delta = traits.Float(desc="Δ in seconds; overrides the sidecar")
    b0_threshold = traits.Float(B0_THRESHOLD, usedefault=True, desc="the highest b of a b0")
    shell_tolerance = traits.Float(desc="how far b may lie from the centre of its shell")


class SeriesStep(Step):
    """A step that reads a diffusion series."""

    input_spec: type = SeriesInputSpec

    @cached_property
    def _image(self) -> Image:
        return Image(self.inputs.dwi_file)

    @property
    def _grid(self) -> Grid:
        return self._image.grid

    @cached_property
    def _metadata(self) -> dict[str, Any]:
        stored = read_json(Path(self.inputs.metadata_file)) if self._given("metadata_file") else {}
        return stored | dict(self._given("metadata", {}))

    @cached_property
    def _gradients(self) -> Gradients:
        given = {"SmallDelta": self._given("small_delta"), "BigDelta": self._given("big_delta")}
        fields = self._metadata | {key: value for key, value in given.items() if value}
        return read_gradients(
            self.inputs.bval_file,
            self.inputs.bvec_file,
            self.inputs.dwi_file,
            timing=read_timing(fields, 1, self._image.path, np.ones(1, bool))[0][0],
            b0_threshold=self.inputs.b0_threshold,
            shell_tolerance=self._given("shell_tolerance"),
        )

    @cached_property
    def _mask(self) -> np.ndarray:
        path = self._given("mask_file")
        return read_mask(Path(path), self._grid) if path else np.ones(self._grid.shape, bool)

    def _write_series(self, series: np.ndarray) -> Path:
        return write_image(self._folder / "dwi.nii", series, self._grid.affine)

    def _read_beside(self, path: str) -> np.ndarray:
        """Read a volume that must lie on the series' grid."""
        image = Image(path)
        if not image.grid.matches(self._grid):
            raise InputError(path, f"is not on the grid of {self._image.path.name}. Resample it.")
        return image.read_volume()
