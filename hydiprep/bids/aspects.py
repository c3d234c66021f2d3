"""The respects in which two acquisitions can differ, as their sidecars tell.

They decide which runs are merged. They are also recorded, for the group level to compare.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from hydiprep.bids import sidecars

# The words of ImageType by which Siemens, Philips and GE mark a coil's gain that was evened out.
_EVENED = {"NORM", "CLEAR", "PURE", "SCIC"}


@dataclass(frozen=True)
class Aspect:
    """Something that a sidecar says of an acquisition.

    Attributes
    ----------
    name : str
    read : callable
        Takes the sidecar's fields, and returns the value or None.
    tolerance : float, optional
        The relative difference that matters. By default any difference does.
    separates_runs : bool
        Whether runs that differ in it cannot be made alike, and so are not merged.
    needs_b0s : bool
        Whether runs that differ in it are made alike through their b0s, so that each needs one,
        with the same phase encoding.
    """

    name: str
    read: Callable[[dict[str, Any]], Any]
    tolerance: float | None = None
    separates_runs: bool = False
    needs_b0s: bool = False


def _number(key: str) -> Callable[[dict[str, Any]], float | None]:
    return lambda metadata: sidecars.number(metadata, key)


def _words(*keys: str) -> Callable[[dict[str, Any]], str | None]:
    def read(metadata: dict[str, Any]) -> str | None:
        return " ".join(word for key in keys for word in sidecars.strings(metadata, key)) or None

    return read


def _coil_normalisation(metadata: dict[str, Any]) -> str | None:
    words = sidecars.strings(metadata, "ImageType") + sidecars.strings(metadata, "ImageTypeText")
    if not words:
        return None
    return "on" if _EVENED & {word.upper() for word in words} else "off"


def _inversion_time(metadata: dict[str, Any]) -> float:
    return sidecars.number(metadata, "InversionTime") or 0.0  # Most sequences have no inversion.


def _readout_time(metadata: dict[str, Any]) -> float | None:
    stated = sidecars.number(metadata, "TotalReadoutTime")
    return stated or sidecars.number(metadata, "EstimatedTotalReadoutTime")


SCANNER = Aspect("scanner", _words("Manufacturer", "ManufacturersModelName"), separates_runs=True)
ECHO_TIME = Aspect("echo_time", _number("EchoTime"), sidecars.SAME_ECHO_TIME, separates_runs=True)
# Beyond this tolerance, T1 weighting makes the gain differ between tissues.
REPETITION_TIME = Aspect("repetition_time", _number("RepetitionTime"), 0.2)
READOUT_TIME = Aspect("readout_time", _readout_time, 0.05)
FURTHER_ASPECTS = (
    Aspect("inversion_time", _inversion_time, sidecars.SAME_ECHO_TIME, separates_runs=True),
    Aspect("field_strength", _number("MagneticFieldStrength"), 0.1, separates_runs=True),
    Aspect("device", _words("DeviceSerialNumber"), separates_runs=True),
    Aspect("software", _words("SoftwareVersions")),
    Aspect("receive_coil", _words("ReceiveCoilName"), needs_b0s=True),
    Aspect("coil_normalisation", _coil_normalisation, needs_b0s=True),
    REPETITION_TIME,
    READOUT_TIME,
    Aspect("phase_encoding", _words("PhaseEncodingDirection")),
    Aspect("multiband", _number("MultibandAccelerationFactor")),
    Aspect("parallel_imaging", _number("ParallelReductionFactorInPlane")),
    Aspect("partial_fourier", _number("PartialFourier"), 0.05),
    Aspect("diffusion_scheme", _words("DiffusionScheme")),
    Aspect("coil_combination", _words("CoilCombinationMethod")),
    Aspect("flip_angle", _number("FlipAngle"), 0.1),
)
ASPECTS = (SCANNER, ECHO_TIME, *FURTHER_ASPECTS)
