"""What to compute. Each field is the command-line option of the same name."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydiprep.model_options import MODEL_OPTIONS
from hydiprep.options import Option

__all__ = ["Settings"]

# The module of hydiprep.models that holds each MODEL. They are named and not imported, so that
# --help need not load NumPy.
BUILT_IN_MODELS = {
    "tensor": "microstructure.tensor",
    "shells": "qspace.shells",
    "biexp": "qspace.biexp",
    "dsi": "qspace.dsi",
    "qspace": "qspace.direct",
    "qball": "orientation.qball",
    "gqi": "orientation.gqi",
    "decon": "orientation.decon",
    "csd": "orientation.csd",
    "noddi": "microstructure.noddi",
    "dki": "microstructure.dki",
    "mdti": "microstructure.mdti",
    "quaq": "microstructure.quaq",
    "mapmri": "qspace.mapmri",
    "fwdti": "microstructure.fwdti",
}
# The modules of hydiprep.stages that each hold a STAGE. A stage follows those that it needs.
BUILT_IN_STAGES = (
    "preproc",
    "models",
    "registration",
    "segmentation",
    "tracking",
    "anat",
    "anatspace",
    "regions",
    "labels",
    "atlas",
    "tables",
    "connectivity",
    "comparison",
    "spaces",
    "review",
)
CORRECTIONS = ("denoise", "gibbs", "motion", "fieldmaps")
_DONE_IF_PREPROCESSED = (*CORRECTIONS, "phase")
# The coil's gain and the screening are of use on preprocessed data too.
IGNORABLE_PREPROCESSING = (*_DONE_IF_PREPROCESSED, "bias", "screening")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What to compute for each scan.

    Each field is the command-line option of the same name, with its units and its default: see
    docs/usage.md. An option of several values is a tuple, and a path is a `pathlib.Path`.

    ``options`` holds the options that have no field, by name. That of a model from another package
    is named ``MODEL.NAME``.

    Examples
    --------
    >>> Settings(preprocessed=True, models=("tensor", "qspace")).ignores("motion")
    True
    """

    separate_all_dwis: bool = False
    derivatives: tuple[Path, ...] = ()
    small_delta: float | None = None
    big_delta: float | None = None
    b0_threshold: float = 50.0
    shell_tolerance: float | None = None
    shells: tuple[float, ...] = ()
    species: str | None = None
    ignore: tuple[str, ...] = ()
    preprocessed: bool = False
    fix_gradients: bool = False
    models: tuple[str, ...] = ()
    noise_floor: str | None = None
    noise_model: str = "auto"
    tensor_bmax: float | None = None
    po_bmax: float | None = None
    fibre_radius: float | None = None
    dsi_r2_weighted: bool = False
    streamlines: int = 35_000
    compare_shells: bool = False
    segmentation: str = "auto"
    atlas: tuple[Path, ...] = ()
    template: Path | None = None
    output_spaces: tuple[str, ...] = ()
    random_seed: int = 0
    dki_bmax: float | None = None
    noddi_dpar: float | None = None
    noddi_diso: float | None = None
    tissue_state: str = "auto"
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)
    tissue_features: str = "auto"

    def ignores(self, correction: str) -> bool:
        """Whether a correction is left out, by ``ignore`` or by ``preprocessed``."""
        return correction in self.ignore or self.implies_skipping(correction)

    def implies_skipping(self, correction: str) -> bool:
        """Whether ``preprocessed`` leaves a correction out."""
        return self.preprocessed and correction in _DONE_IF_PREPROCESSED

    def value(self, option: Option) -> Any:
        """Return the value of a stage's option."""
        if option.name in self.__dataclass_fields__:
            return getattr(self, option.name)
        return self.options.get(option.name, option.default)

    @property
    def option_files(self) -> list[Path]:
        """The files that ``options`` names. Those of a plugin's options are given as text."""
        values: list[Any] = []
        for value in self.options.values():
            values += value if isinstance(value, tuple | list) else [value]
        paths = [Path(value).absolute() for value in values if isinstance(value, str | Path)]
        return [path for path in paths if path.is_file()]

    @property
    def model_options(self) -> dict[str, object]:
        """The options that any fit may take, under the fits' names for them."""
        return {option.parameter or option.name: self.value(option) for option in MODEL_OPTIONS}
