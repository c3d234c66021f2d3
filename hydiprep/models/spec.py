"""How a model says what it needs and what it gives."""

import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.timing import HOW_TO_SUPPLY
from hydiprep.errors import UsageError
from hydiprep.numerics.harmonics import order_for
from hydiprep.options import Option
from hydiprep.settings import Settings

Maps = dict[str, np.ndarray]
Kind = Literal["scalar", "series", "tensor", "unit3vector", "3vector", "dec", "sh"]

DIFFUSIVITY = "mm^2/s"
RATIO = "1"
SIGNAL = "arbitrary"
FOUND_IN_THE_DATA = (
    "noise",
    "channels",
    "denoised",
    "water",
    "calibration",
)  # options that no user sets
_LABEL = re.compile("[A-Za-z][A-Za-z0-9]*")  # both a BIDS label and a Python name


def _require_label(text: str, what: str) -> None:
    if not _LABEL.fullmatch(text):
        raise UsageError(f"{what} must be a letter, then letters and digits, and not {text!r}")


class Undetermined(UsageError):
    """The protocol cannot determine a model in this tissue, which only the data could show."""


@dataclass(frozen=True)
class Output:
    """One map of a model. It gives the file's name, its sidecar and its rows in the ROI tables.

    Parameters
    ----------
    param : str
        The ``param`` of the file's name: letters and digits.
    units : str
        As BIDS writes them, such as ``mm^2/s``; ``1`` for a ratio.
    description : str
        For the sidecar and the report.
    kind : {"scalar", "series", "tensor", "unit3vector", "3vector", "dec", "sh"}
        What a voxel holds. Only a scalar goes into tables and other spaces. A tensor is xx, xy,
        xz, yy, yz, zz; harmonics are in MRtrix3's basis; and all directions are in world axes.
    desc : str, optional
        Tells maps of one ``param`` apart.
    needs_timing : bool
        The map is left out if the pulse timing is unknown.
    optional : bool
        The fit may leave the map out for a reason of its own.
    outside : str, optional
        The key of a fraction, such as free water's, that the map does not describe. Tables then
        also have a row ``weighted``, in which each voxel counts by one less that fraction.

    Examples
    --------
    >>> Output("fa", "1", "Fractional anisotropy", desc="inner").key
    'fa_inner'
    """

    param: str
    units: str
    description: str
    kind: Kind = "scalar"
    desc: str | None = None
    needs_timing: bool = False
    optional: bool = False
    outside: str | None = None

    def __post_init__(self) -> None:
        _require_label(self.param, "an output's param")
        if self.desc is not None:
            _require_label(self.desc, "an output's desc")
        if self.kind not in get_args(Kind):
            raise UsageError(f"{self.param}'s kind must be one of {', '.join(get_args(Kind))}")

    @property
    def key(self) -> str:
        """The name under which a fit returns it, which is also that of its Nipype output."""
        return f"{self.param}_{self.desc}" if self.desc else self.param

    @property
    def is_certain(self) -> bool:
        """Whether every fit gives this map."""
        return not (self.optional or self.needs_timing)

    def has_shape(self, shape: tuple[int, ...]) -> bool:
        """Whether one voxel's values may have this shape."""
        if self.kind == "scalar" or len(shape) != 1:
            return self.kind == "scalar" and not shape
        (count,), order = shape, order_for(shape[0])
        return {
            "series": count > 0,
            "tensor": count == 6,
            "dec": count == 3,
            "sh": count == (order + 1) * (order + 2) // 2,
        }.get(self.kind, count > 0 and count % 3 == 0)

    def sidecar(self, n_volumes: int) -> dict[str, Any]:
        """Return the fields that BEP016 asks of a map with this many volumes."""
        fields: dict[str, Any] = {"Description": self.description, "Units": self.units}
        if self.kind == "series":
            fields["OrientationEncoding"] = {"Type": "scalar", "EncodingAxis": 3}
        elif self.kind != "scalar":
            encoding = {
                "Type": self.kind,
                "EncodingAxis": 3,
                "Reference": "xyz",
                "AntipodalSymmetry": True,
            }
            if self.kind == "sh":
                encoding |= {
                    "SphericalHarmonicBasis": "MRtrix3",
                    "SphericalHarmonicDegree": order_for(n_volumes),
                }
            if self.kind == "tensor":
                encoding["TensorRank"] = 2
            fields["OrientationEncoding"] = encoding
        return fields


def offer(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Call a function with those of the options that it takes."""
    parameters = inspect.signature(function).parameters
    if not any(p.kind == p.VAR_KEYWORD for p in parameters.values()):
        options = {key: value for key, value in options.items() if key in parameters}
    return function(*arguments, **options)


def _no_requirement(gradients: Gradients) -> None:
    return None


def _highest_b(gradients: Gradients) -> dict[str, Any]:
    return {"BMax": round(gradients.b_max)}


@dataclass(frozen=True)
class Model:
    """A reconstruction: all that the plan, the interface, the tables and the report need of it.

    Parameters
    ----------
    name : str
        For ``--models`` and the files' names: letters and digits.
    title : str
        For the plan and the report.
    fit : callable
        ``fit(signal, gradients, **options)`` takes voxels × volumes and a `Gradients`. It returns
        an array with a row per voxel under each output's key, with NaN where it failed. It is
        given those options that it names among ``noise`` (σ per voxel), ``noise_floor``,
        ``channels``, ``denoised``, ``water``, ``tensor_bmax``, ``po_bmax``, ``fibre_radius`` and
        ``tissue_state``.
        Any other option becomes an input of its Nipype interface; see also ``user_options``.
    outputs : tuple of Output
    unmet_requirement : callable, optional
        ``unmet_requirement(gradients, **options)`` says why a protocol cannot support the model,
        as "it needs two shells", or returns None.
    method : str, optional
        A sentence for the methods paragraph, with ``{Fields}`` of ``details`` and ``[@keys]`` of
        ``references``.
    details : callable, optional
        ``details(gradients, **options)`` returns the parameters for the sidecars; it may take the
        ``maps`` too. By default they
        are ``BMax`` alone.
    review : callable, optional
        ``review(maps, gradients, **options)`` returns a list of warnings.
    by_default : bool
        Whether it runs without being named in ``--models``.
    references : str
        BibTeX entries.
    needs_even_gain : bool
        The maps scale with the signal, so the coil's gain is divided out first.
    zero_means_unfitted : bool
        The fit marks a failure by zero in all its scalar maps, as the built-in ones do.
    calibrate : callable, optional
        ``calibrate(signal, gradients, **options)`` settles what the whole scan decides, such as a
        diffusivity. The fit, ``details`` and ``review`` get its result as ``calibration``. It may
        raise `Undetermined`, and the model is then skipped with that reason.
    user_options : tuple of Option, optional
        Parameters of the fit that the user can set, as ``--model-option MODEL.NAME=VALUE``.
    tracked : str, optional
        The key of an output of vectors that the tractography can follow. It does so if ``--models``
        names this model, or if no built-in model gives peaks.
    stopping : str, optional
        The key of a scalar output whose low values then end the streamlines.

    Examples
    --------
    >>> def fit(signal, gradients):
    ...     return {"s0": signal[:, gradients.is_b0].mean(axis=1)}
    >>> model = Model("baseline", "Baseline", fit, (Output("s0", "arbitrary", "The mean b0"),))
    >>> model.takes("noise")
    False
    """

    name: str
    title: str
    fit: Callable[..., Maps]
    outputs: tuple[Output, ...]
    unmet_requirement: Callable[..., str | None] = _no_requirement
    method: str = ""
    details: Callable[..., dict[str, Any]] = _highest_b
    review: Callable[..., list[str]] | None = None
    by_default: bool = True
    references: str = ""
    needs_even_gain: bool = False
    zero_means_unfitted: bool = False
    calibrate: Callable[..., Any] | None = None
    user_options: tuple[Option, ...] = ()
    tracked: str | None = None
    stopping: str | None = None

    def __post_init__(self) -> None:
        _require_label(self.name, "a model's name")
        if not (self.outputs and all(isinstance(output, Output) for output in self.outputs)):
            raise UsageError(f"{self.name}'s outputs must be a tuple of one or more Output")
        if not {output.outside for output in self.outputs} <= {
            None,
            *(o.key for o in self.outputs),
        }:
            raise UsageError(f"an output of {self.name} is outside a map that it does not give")
        # Some file systems ignore case.
        keys = [output.key.lower() for output in self.outputs]
        if len(set(keys)) < len(keys) or "derivatives" in keys:
            raise UsageError(f"{self.name}'s outputs need names of their own, and not derivatives")
        self._require_output("tracked", self.tracked, ("3vector", "unit3vector"))
        self._require_output("stopping", self.stopping, ("scalar",))
        for option in self.user_options:
            if option.name in FOUND_IN_THE_DATA or not self.takes(option.name):
                raise UsageError(
                    f"{self.name}'s fit has no parameter {option.name} for a user to set"
                )
            if option.nargs or option.parameter:
                raise UsageError(f"{self.name}'s {option.name} cannot have nargs or a parameter")
            option.check(option.default)

    def _require_output(self, field: str, key: str | None, kinds: tuple[str, ...]) -> None:
        suitable = [own.key for own in self.outputs if own.kind in kinds and own.is_certain]
        if key is not None and key not in suitable:
            raise UsageError(
                f"{self.name}'s {field} must name a {kinds[0]} output that it always gives"
            )

    @property
    def options(self) -> dict[str, inspect.Parameter]:
        """The named parameters of the fit, after the signal and the gradients."""
        others = list(inspect.signature(self.fit).parameters.values())[2:]
        return {p.name: p for p in others if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}

    def takes(self, option: str) -> bool:
        """Whether the fit names this option."""
        return option in self.options

    def pick(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """Return those options that are set and that the fit takes."""
        return {k: value for k, value in options.items() if value is not None and self.takes(k)}

    def own_settings(self, settings: Settings) -> dict[str, Any]:
        """Return the value of each of ``user_options``: the user's, the option's or the fit's."""
        values = {}
        for option in self.user_options:
            value = settings.options.get(f"{self.name}.{option.name}", option.default)
            parameter = self.options[option.name]
            if value is None and parameter.default is not parameter.empty:
                value = parameter.default
            try:
                values[option.name] = None if value is None else option.parse(value)
            except UsageError as error:
                raise UsageError(f"{self.name}.{error}") from None
        return values

    def require_option(self, name: str) -> None:
        """Raise `UsageError` unless the user can set an option of this name."""
        if name not in (option.name for option in self.user_options):
            listed = "; ".join(f"{own.name} ({own.description})" for own in self.user_options)
            raise UsageError(
                f"the model {self.name} has no option {name}. It has {listed or 'none'}."
            )

    def missing_option(self, options: Mapping[str, Any]) -> str | None:
        """Name an option that the fit needs and that is not among these, if there is one."""
        for name, parameter in self.options.items():
            if parameter.default is parameter.empty and name not in (*options, *FOUND_IN_THE_DATA):
                return f"it needs {name}, which is not set"
        return None

    def reason_against(self, gradients: Gradients, **options: Any) -> str | None:
        """Return why the protocol cannot support the model, if so."""
        if not gradients.clusters:
            return "it needs b > 0"
        try:
            return offer(self.unmet_requirement, gradients, **options)
        except UsageError:
            raise
        except Exception as error:  # another package's fault must not stop the other models
            return f"its check of the protocol raised {type(error).__name__}: {error}"

    def require(self, gradients: Gradients, **options: Any) -> None:
        """Raise `UsageError` if the protocol cannot support the model."""
        reason = self.reason_against(gradients, **options)
        if reason or not gradients.is_b0.any():
            raise UsageError(f"{self.name} cannot run: {reason or 'it needs a b0 volume'}.")

    def caveats(self, gradients: Gradients) -> list[str]:
        """Say which outputs are left out for want of timing."""
        untimed = [output.key for output in self.outputs if output.needs_timing]
        if gradients.timing or not untimed:
            return []
        return [f"no {', '.join(untimed)} without pulse timing: {HOW_TO_SUPPLY}"]

    def sentence(self, details: Mapping[str, Any]) -> str:
        """Return ``method`` with its fields filled in."""
        if not self.method:
            return f"The model {self.name} ({self.title}) was fitted."
        try:
            return self.method.format(**details)
        except (LookupError, ValueError) as error:
            raise UsageError(
                f"{self.name}'s method has a field that its details do not fill ({error})."
            ) from None


def odf_outputs(description: str, units: str = RATIO) -> tuple[Output, ...]:
    return (
        Output("odf", units, description, "sh"),
        Output("gfa", RATIO, "Generalised fractional anisotropy of the ODF"),
        Output("peaks", units, "Up to three maxima of the ODF", "3vector"),
    )


def too_few_shells(gradients: Gradients, needed: int) -> str | None:
    if not gradients.shells:
        return "it needs shells, and this sampling has none"
    if len(gradients.shells) < needed:
        return f"it needs {needed} shells, and there is only {len(gradients.shells)}"
    return None


def too_few_directions(gradients: Gradients, needed: int) -> str | None:
    count = gradients.n_directions()
    return f"it needs {needed} directions, and there are {count}" if count < needed else None
