"""Complex runs in, real ones out."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from hydiprep.bids.parts import part_of
from hydiprep.findings import finding, sidecar_fields
from hydiprep.interfaces.base import Step, StepInputSpec, StepOutputSpec
from hydiprep.interfaces.ports import files
from hydiprep.io.images import Image, write_image
from hydiprep.preproc.noise import phase


def _read_complex(first: Path, second: Path) -> np.ndarray:
    image, other = Image(first), Image(second)
    series = np.empty((*image.grid.shape, image.n_volumes), np.complex64, order="F")
    ranges = [(np.nanmin(volume), np.nanmax(volume)) for volume in other.volumes()]
    scale = phase.radians_per_unit(float(np.ptp(ranges)))
    for index, (one, two) in enumerate(zip(image.volumes(), other.volumes(), strict=True)):
        is_cartesian = part_of(second) == "imag"
        series[..., index] = one + 1j * two if is_cartesian else one * np.exp(1j * scale * two)
    return series


class _RemovePhaseInputSpec(StepInputSpec):
    dwi_files = files("the runs", mandatory=True)
    complex_files = traits.List(
        traits.List(File(exists=True)),
        mandatory=True,
        desc="for each run, its magnitude and part-phase, its real part and part-imag, or nothing",
    )
    slice_axis = traits.Enum(2, 1, 0, usedefault=True, desc="the axis across the slices")
    magnitude = traits.Bool(False, usedefault=True, desc="give magnitudes instead of real values")


class _RemovePhaseOutputSpec(StepOutputSpec):
    dwi_files = files("the runs, as real values")
    phase_findings = traits.Dict(desc="fields for the quality file")


class RemovePhase(Step):
    """Real values from complex runs; see `hydiprep.preproc.remove_phase`."""

    input_spec = _RemovePhaseInputSpec
    output_spec = _RemovePhaseOutputSpec

    def _run(self) -> dict[str, Any]:
        paths = list(self.inputs.dwi_files)
        pairs = {run: list(map(Path, p)) for run, p in enumerate(self.inputs.complex_files) if p}
        removed, warnings = not self.inputs.magnitude, []
        for run, pair in pairs.items() if removed else ():
            series = _read_complex(*pair)
            real, strays = phase.remove_phase(series, self.inputs.slice_axis)
            if fault := phase.fault(series, real, strays, self.inputs.slice_axis):
                removed = False
                warnings.append(finding("phase-unusable", file=pair[1].name, problem=fault))
                break
            paths[run] = self._write(run, real, pair[0])
        # Runs with and without a floor must not be mixed, so one fault holds for them all.
        for run, pair in () if removed else pairs.items():
            paths[run] = self.inputs.dwi_files[run]
            if part_of(Path(paths[run])) == "real":
                paths[run] = self._write(run, np.abs(_read_complex(*pair)), pair[0])
        return {
            "dwi_files": paths,
            "phase_findings": {"PhaseRemoved": removed, **sidecar_fields(warnings)},
        }

    def _write(self, run: int, series: np.ndarray, like: Path) -> str:
        return str(write_image(self._folder / f"run-{run}.nii", series, Image(like).grid.affine))
