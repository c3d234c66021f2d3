"""Publishing results into the derivative dataset."""

from pathlib import Path

from nipype.interfaces.base import traits

from hydiprep.bids.derivatives import ScanFolder
from hydiprep.interfaces.base import Step, StepInputSpec
from hydiprep.interfaces.ports import files
from hydiprep.numerics.blocks import parallel_map


class _WriteDerivativesInputSpec(StepInputSpec):
    derivatives = files("the output of that name of any step", mandatory=True)
    out_dir = traits.Str(mandatory=True, desc="the derivative dataset")
    prefix = traits.Str(mandatory=True, desc="the scan's BIDS prefix, such as sub-01_ses-a")
    sources = traits.List(traits.Str, usedefault=True, desc="BIDS URIs of the raw images")


class WriteDerivatives(Step):
    """Give results their BIDS names and compress them. Each appears whole or not at all."""

    input_spec = _WriteDerivativesInputSpec
    _always_run = True

    def _run(self) -> None:
        folder = ScanFolder(Path(self.inputs.out_dir), self.inputs.prefix)
        results = map(Path, self.inputs.derivatives)
        self._derivatives += parallel_map(
            lambda path: folder.publish(path, self.inputs.sources), results
        )
