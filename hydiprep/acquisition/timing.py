"""Pulse timing, which turns b into q."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hydiprep.errors import InputError, UsageError
from hydiprep.findings import Finding, finding

HOW_TO_SUPPLY = (
    "add SmallDelta and BigDelta (seconds) to the sidecar, or pass --small-delta and --big-delta"
)


@dataclass(frozen=True)
class Timing:
    """The timing of the gradient pulses.

    Parameters
    ----------
    small_delta, big_delta : float
        Their duration δ and their separation Δ, in seconds.

    Examples
    --------
    >>> timing = Timing(0.045, 0.056)
    >>> round(timing.tau, 3), round(float(timing.q(9375)), 1)
    (0.041, 76.1)
    """

    small_delta: float
    big_delta: float

    def __post_init__(self) -> None:
        if not 0 < self.small_delta <= self.big_delta < np.inf:
            raise UsageError(
                f"the timing δ = {self.small_delta:g} s, Δ = {self.big_delta:g} s is impossible: "
                "0 < δ ≤ Δ must hold. Are the two swapped?"
            )

    @property
    def tau(self) -> float:
        """The diffusion time Δ − δ/3."""
        return self.big_delta - self.small_delta / 3

    def q(self, b: Any) -> Any:
        """Return q in mm⁻¹, from b = 4π²q²τ."""
        return np.sqrt(b / self.tau) / (2 * np.pi)


def read_timing(
    metadata: Mapping[str, Any], n_volumes: int, source: Path, is_weighted: np.ndarray
) -> tuple[list[Timing | None], list[Finding]]:
    """Return the timing of each volume (None for a b0, or where unknown), and any warnings."""
    unknown: list[Timing | None] = [None] * n_volumes
    big_key = "BigDelta" if _is_given(metadata.get("BigDelta")) else "LargeDelta"
    keys = [key for key in ("SmallDelta", big_key) if _is_given(metadata.get(key))]
    if len(keys) < 2:
        return unknown, [
            finding("timing-incomplete", file=source.name, key=key, cure=HOW_TO_SUPPLY)
            for key in keys
        ]
    warnings: list[Finding] = []
    columns = []
    for key in keys:
        try:
            values = np.broadcast_to(np.asarray(metadata[key], dtype=float), n_volumes)
        except (TypeError, ValueError):
            problem = f"its {key} must be one number or a list of {n_volumes}. Mend the sidecar."
            raise InputError(source, problem) from None
        if (values >= 1).any():
            values = values / 1000
            warnings.append(finding("timing-in-milliseconds", file=source.name, key=key))
        columns.append(values.round(7).tolist())
    try:
        pulses = zip(*columns, is_weighted, strict=True)
        return [Timing(small, big) if used else None for small, big, used in pulses], warnings
    except UsageError as error:
        raise InputError(source, str(error)) from None


def _is_given(value: Any) -> bool:
    return value not in (None, "", "n/a")
