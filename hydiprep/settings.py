"""What to compute. Each field is the command-line option of the same name."""

from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path

from hydiprep.errors import UsageError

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
CORRECTIONS = ("denoise", "gibbs", "motion", "fieldmaps")
IGNORABLE = (*CORRECTIONS, "phase", "bias", "screening", "anat")
_ALWAYS_WANTED = ("bias", "screening", "anat")  # they are of use on preprocessed data too

CHOICES = {
    "ignore": IGNORABLE,
    "noise_model": ("auto", "rician", "chi", "gaussian"),
    "noise_floor": ("rician", "threshold", "none"),
    "tissue_state": ("auto", "living", "fixed"),
    "segmentation": ("auto", "fast", "hmrf"),
}
_POSITIVE = (
    "small_delta",
    "big_delta",
    "shell_tolerance",
    "tensor_bmax",
    "po_bmax",
    "fibre_radius",
    "dki_bmax",
    "noddi_dpar",
    "noddi_diso",
)
REAL_VALUED = (*_POSITIVE, "b0_threshold", "shells")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What to compute for each scan.

    Each field is the command-line option of the same name, with its units and its default: see
    docs/usage.md. An option of several values is a tuple, and a path is a `pathlib.Path`.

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

    def ignores(self, correction: str) -> bool:
        """Whether a correction is left out, by ``ignore`` or by ``preprocessed``."""
        return correction in self.ignore or self.implies_skipping(correction)

    def implies_skipping(self, correction: str) -> bool:
        """Whether ``preprocessed`` leaves a correction out."""
        return self.preprocessed and correction not in _ALWAYS_WANTED

    @property
    def model_options(self) -> dict[str, object]:
        """The options that fits may take, under the fits' names for them."""
        return {
            "noise_floor": self.noise_floor,
            "tensor_bmax": self.tensor_bmax,
            "po_bmax": self.po_bmax,
            "fibre_radius": self.fibre_radius,
            "r2_weighted": self.dsi_r2_weighted,
            "dki_bmax": self.dki_bmax,
            "noddi_dpar": self.noddi_dpar,
            "noddi_diso": self.noddi_diso,
            "tissue_state": self.tissue_state,
        }


def check_values(settings: Settings) -> None:
    """Refuse a value that the command would not have taken."""

    def values(name: str) -> tuple:
        value = getattr(settings, name)
        if isinstance(value, tuple | list):
            return tuple(value)
        return () if value is None else (value,)

    for name, choices in CHOICES.items():
        if wrong := [value for value in values(name) if value not in choices]:
            raise UsageError(f"{name} must be among {', '.join(choices)}, not {wrong[0]!r}.")
    for name in (*REAL_VALUED, "streamlines", "random_seed"):
        kind, noun = (Real, "number") if name in REAL_VALUED else (Integral, "whole number")
        for value in values(name):
            if not isinstance(value, kind) or not 0 <= float(value) < float("inf"):
                raise UsageError(f"{name} must be a {noun}, and not negative: {value!r}.")
            if name in _POSITIVE and not value:
                raise UsageError(f"{name} must be more than zero.")
    if settings.small_delta and settings.big_delta:
        times = settings.small_delta, settings.big_delta
        small, big = (value / 1000 if value >= 1 else value for value in times)
        if small > big:
            raise UsageError("--small-delta exceeds --big-delta. Are the two swapped?")
