"""Tables with rows for each region."""

from typing import Any

from nipype.interfaces.base import File

from hydiprep.anatomy.labels import statistics
from hydiprep.anatomy.labels.images import regions_of
from hydiprep.bids.scalar_maps import read_scalar_maps, weighted_maps
from hydiprep.interfaces.base import Step, StepOutputSpec
from hydiprep.interfaces.fitting import FittingStep, GainInputSpec, NoiseInputSpec
from hydiprep.interfaces.labels import SegmentationsInputSpec, read_segmentations
from hydiprep.interfaces.ports import as_paths, maps_trait, needed, result, results
from hydiprep.io.images import Image
from hydiprep.io.tables import write_table
from hydiprep.models.orientation import shell_comparison


class _ScalarStatsInputSpec(SegmentationsInputSpec):
    maps = maps_trait()
    mask_file = needed("the scan's mask")


class _ScalarStatsOutputSpec(StepOutputSpec):
    table_files = results("seg-{seg}_scalarstats.tsv", "the table of each label image")
    table_file = File(desc="the first of those")
    tissue_file = result("seg-tissue_scalarstats.tsv", "that of GM, WM and CSF", always=False)
    hydi_file = result("seg-hydi_scalarstats.tsv", "that of the nine regions", always=False)


class ScalarStats(Step):
    """A table of every scalar map in every region, for each label image.

    Voxels that a model could not fit are left out if ``maps`` holds all its scalar maps, and its
    ``fitted_file`` if it has one. One map alone does not show them, so they then count as zeros.
    """

    input_spec = _ScalarStatsInputSpec
    output_spec = _ScalarStatsOutputSpec

    def _run(self) -> dict[str, Any]:
        brain = Image(self.inputs.mask_file)
        mask = brain.read_volume() > 0
        outputs: dict[str, Any] = {}
        maps = read_scalar_maps(as_paths(self.inputs.maps), mask, brain.grid)
        maps += list(weighted_maps(maps))
        for name, image, labels, coverage in read_segmentations(self.inputs, brain.grid):
            rows = statistics.region_statistics(image[mask], labels, maps, coverage)
            table = write_table(self._output("table_files", seg=name), rows, statistics.COLUMNS)
            self._keep(table, Description="Each scalar map in each region, over the fitted voxels")
            outputs.setdefault("table_file", table)
            if name in ("tissue", "hydi"):
                outputs[f"{name}_file"] = table
        return outputs


class _CompareShellsInputSpec(NoiseInputSpec, GainInputSpec, SegmentationsInputSpec):
    pass


class _CompareShellsOutputSpec(StepOutputSpec):
    table_files = results("seg-{seg}_shellstats.tsv", "the table of each label image")


class CompareShells(FittingStep):
    """Each combination of shells in each region; see `hydiprep.models.compare_shells`."""

    input_spec = _CompareShellsInputSpec
    output_spec = _CompareShellsOutputSpec

    def _run(self) -> None:
        options = self._options()
        signal = self._signal()
        taken = ("noise", "noise_floor", "denoised", "channels", "water")
        chosen = {key: options[key] for key in taken if key in options}
        for name, image, labels, _ in read_segmentations(self.inputs, self._grid):
            regions = {
                region: voxels
                for region, side, voxels in regions_of(image[self._mask], labels)
                if side == "both"
            }
            if image[self._mask].any():
                rows = shell_comparison.compare_shells(signal, self._gradients, regions, **chosen)
                table = self._output("table_files", seg=name)
                self._keep(
                    write_table(table, rows, shell_comparison.COLUMNS),
                    Description="Each combination of shells against all of them",
                    Model="decon",
                )
