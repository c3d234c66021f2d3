"""An interface for each model. Its inputs are the fit's options, and its outputs the model's."""

from functools import cache, partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from nipype.interfaces.base import File, traits

from hydiprep.bids import names
from hydiprep.bids.scalar_maps import FITTED
from hydiprep.build import source_digest
from hydiprep.errors import UsageError
from hydiprep.findings import Finding, finding, sidecar_fields
from hydiprep.interfaces.base import SeriesInputSpec, StepOutputSpec
from hydiprep.interfaces.fitting import FittingStep, GainInputSpec, NoiseInputSpec
from hydiprep.interfaces.ports import result
from hydiprep.io.atomic import write_json
from hydiprep.io.images import write_masked
from hydiprep.model_options import MODEL_OPTIONS
from hydiprep.models import MODELS, Model, Output, Undetermined
from hydiprep.models.running import run_model
from hydiprep.models.spec import FOUND_IN_THE_DATA, Maps, offer
from hydiprep.numerics.blocks import parallel_map

_MOST_UNFITTED = 0.05  # a few voxels at the mask's edge fail in any scan
_TRAITS = {
    "positive": traits.Float,
    "non-negative": traits.Float,
    "whole": traits.Int,
    "switch": traits.Bool,
    "text": traits.Str,
    "path": partial(File, exists=True),
}
_GENERATED = "Model_"


def _input_spec(model: Model) -> tuple[tuple[type, ...], dict[str, Any]]:
    """Return the bases and the traits of the class of a model's inputs."""
    bases: list[Any] = []
    if any(map(model.takes, ("noise", "noise_floor", "channels"))):
        bases.append(NoiseInputSpec)
    if model.needs_even_gain:
        bases.append(GainInputSpec)
    inherited = {name for base in bases or [SeriesInputSpec] for name in base.class_traits()}
    own = {"gzip_volumes": traits.Bool(desc="write maps of several volumes as .nii.gz")}
    declared = {
        option.parameter or option.name: option for option in (*MODEL_OPTIONS, *model.user_options)
    }
    for name, parameter in model.options.items():
        if name in (*inherited, *FOUND_IN_THE_DATA):
            continue
        kind, description = traits.Any, "an option of the fit"
        if name in declared:
            kind, description = _TRAITS[declared[name].kind], declared[name].description
        own[name] = kind(desc=description, mandatory=parameter.default is parameter.empty or None)
    if model.calibrate:
        own["may_skip"] = traits.Bool(
            False, usedefault=True, desc="give no maps, and no error, if the data determine none"
        )
    return tuple(bases or [SeriesInputSpec]), own


def _output_spec(model: Model) -> tuple[tuple[type, ...], dict[str, Any]]:
    own = {
        output.key: result(
            f"{names.join({'model': model.name, 'param': output.param, 'desc': output.desc})}"
            "_dwimap.nii",
            output.description,
            always=output.is_certain and not model.calibrate,
        )
        for output in model.outputs
    }
    if not model.zero_means_unfitted:
        own["fitted_file"] = result(FITTED, "the fitted voxels, if some are not", always=False)
    if model.calibrate:
        own["skipped_file"] = result(
            "model-{model}_metrics.json", "why there are no maps, with may_skip", always=False
        )
    return (StepOutputSpec,), own


class ModelInterface(FittingStep):
    """The base of every model's interface.

    A subclass names its model, as a `hydiprep.models.Model` or by its name in ``--models``, or
    inherits one. It gets an input for each option of the fit and an output for each map.

    Examples
    --------
    >>> class Inner(ModelInterface, model="tensor"):
    ...     pass
    >>> Inner(tensor_bmax=1000).inputs.tensor_bmax
    1000.0
    """

    model: ClassVar[Model]

    def __init_subclass__(cls, model: Model | str | None = None, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if model is None:
            return
        cls.model = MODELS.named(model) if isinstance(model, str) else model
        for attribute, describe in (("input_spec", _input_spec), ("output_spec", _output_spec)):
            if attribute not in vars(cls):
                bases, fields = describe(cls.model)
                # Named as an attribute of the interface, so that pickle can find it.
                place = {
                    "__module__": cls.__module__,
                    "__qualname__": f"{cls.__qualname__}.{attribute}",
                }
                setattr(cls, attribute, type(attribute, bases, fields | place))

    def _code(self) -> str:
        plugin = MODELS.plugin(self.model.name)
        return super()._code() + (plugin.digest if plugin else source_digest(self.model.fit))

    def _run(self) -> None:
        model, mask, affine = self.model, self._mask, self._grid.affine
        defaults = {option.name: option.default for option in model.user_options}
        options = model.pick(defaults | self._options())
        signal = self._signal()
        if model.calibrate:
            model.require(self._gradients, **options)
            try:
                options["calibration"] = offer(model.calibrate, signal, self._gradients, **options)
            except Undetermined as reason:
                self._skip(str(reason))
                return
        maps, fitted = run_model(model, signal, self._gradients, options)
        shared = self._sidecar(maps, fitted, options)
        outputs = [output for output in model.outputs if output.key in maps]

        def write(output: Output) -> Path:
            values = maps[output.key]
            gzip = values.ndim > 1 and getattr(self.inputs, "gzip_volumes", False)
            return write_masked(self._output(output.key, gzip), values, mask, affine)

        for output, path in zip(outputs, parallel_map(write, outputs), strict=True):
            self._keep(path, **shared, **output.sidecar(maps[output.key].shape[-1]))
        if not (model.zero_means_unfitted or fitted.all()):
            path = self._output("fitted_file", model=model.name)
            write_masked(path, fitted.astype(np.float32), mask, affine)
            self._keep(path, Description=f"The voxels that {model.name} fitted", Units="1")

    def _skip(self, reason: str) -> None:
        name = self.model.name
        if not self.inputs.may_skip:
            raise UsageError(f"{name} cannot run: {reason}.")
        path = self._output("skipped_file", model=name)
        self._keep(write_json(path, {"NotApplied": {name: reason}}))

    def _sidecar(self, maps: Maps, fitted: np.ndarray, options: dict[str, Any]) -> dict[str, Any]:
        """Return the fields that all the maps share."""
        model, gradients = self.model, self._gradients
        details = offer(model.details, gradients, maps=maps, **options)
        described = {"Name": model.name, "Description": model.title, "Parameters": details}
        model.sentence(details)  # a fault in it should fail this step, and not the scan's last
        if plugin := MODELS.plugin(model.name):
            described["Package"] = plugin.package
        if model.user_options:
            described["Options"] = {own.name: options.get(own.name) for own in model.user_options}
        fields: dict[str, Any] = {"Model": described, "UnfittedVoxels": int(np.sum(~fitted))}
        found = offer(model.review, maps, gradients, **options) if model.review else None
        lines = [found] if isinstance(found, str) else found or ()
        findings = [self._as_finding(line) for line in lines]
        if (share := np.mean(~fitted)) > _MOST_UNFITTED:
            findings.append(finding("voxels-not-fitted", model=model.name, share=share))
        if findings:
            fields |= sidecar_fields(findings)
        return fields

    def _as_finding(self, line: str) -> Finding:
        """Give a code to the plain sentence that another package's model returns."""
        if isinstance(line, Finding):
            return line
        return finding("model-warning", model=self.model.name, message=line.rstrip("."))


class Tensor(ModelInterface, model="tensor"):
    """Diffusion tensors of the inner shells and of all; see `hydiprep.models.fit_tensor`."""


class Shells(ModelInterface, model="shells"):
    """Shell means and diffusivities; see `hydiprep.models.fit_shells`."""


class BiExp(ModelInterface, model="biexp"):
    """Fast and slow diffusion; see `hydiprep.models.fit_biexp`."""


class DSI(ModelInterface, model="dsi"):
    """Diffusion spectrum imaging; see `hydiprep.models.fit_dsi`."""


class QSpace(ModelInterface, model="qspace"):
    """Po, MSD and the ODF directly in q-space; see `hydiprep.models.fit_qspace`."""


class QBall(ModelInterface, model="qball"):
    """Q-ball imaging; see `hydiprep.models.fit_qball`."""


class GQI(ModelInterface, model="gqi"):
    """Generalised q-sampling; see `hydiprep.models.fit_gqi`."""


class Decon(ModelInterface, model="decon"):
    """Deconvolution of the spin distribution; see `hydiprep.models.fit_decon`."""


class CSD(ModelInterface, model="csd"):
    """Multi-tissue constrained spherical deconvolution; see `hydiprep.models.fit_csd`."""


class NODDI(ModelInterface, model="noddi"):
    """Neurite density and dispersion; see `hydiprep.models.fit_noddi`."""


class DKI(ModelInterface, model="dki"):
    """Diffusion kurtosis; see `hydiprep.models.fit_dki`."""


class MDTI(ModelInterface, model="mdti"):
    """One or two tensors; see `hydiprep.models.fit_mdti`."""


class QUAQ(ModelInterface, model="quaq"):
    """One or two cylinders; see `hydiprep.models.fit_quaq`."""


_NAMED = {interface.model.name: interface for interface in ModelInterface.__subclasses__()}


@cache
def model_interface(name: str) -> type[ModelInterface]:
    """Return the interface of any model, whether built in or from an installed package.

    Parameters
    ----------
    name : str
        As in ``--models``.

    Returns
    -------
    type
        A subclass of `ModelInterface`.

    Examples
    --------
    >>> "rtop" in model_interface("mapmri").output_spec().get()
    True
    """
    if name in _NAMED:
        return _NAMED[name]
    model = MODELS.named(name)
    members = {"__module__": __name__, "__doc__": model.title}
    return type(_GENERATED + name, (ModelInterface,), members, model=model)


def __getattr__(name: str) -> type[ModelInterface]:
    """Let pickle find a generated interface in a process that has not made it yet."""
    if name.startswith(_GENERATED):
        return model_interface(name.removeprefix(_GENERATED))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
