"""From the raw runs to one corrected series, with its mask and its noise."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from hydiprep.options import Option
from hydiprep.settings import CORRECTIONS
from hydiprep.stages.preproc_steps import preprocessing_steps
from hydiprep.stages.spec import Comparison, Section, Stage, Task

if TYPE_CHECKING:
    from hydiprep.bids.records import Record
    from hydiprep.bids.sidecar_reader import FinishedScan


_FIELD_SOURCES = {
    "OppositePhaseEncoding": "b0 images of opposite phase encoding [@andersson2003]",
    "GradientEcho": "a gradient-echo map [@jezzard1995]",
}
_SIGMA_SOURCES = {
    "air": "the background",
    "fluid": "the signal floor in fluid",
    "MP-PCA": "the scatter in tissue, by Marchenko-Pastur PCA [@veraart2016]",
    "residuals": "the residuals in tissue",
    "sidecar": "the sidecar",
    "supplied": "a supplied map",
}
_KIND_SOURCES = {
    "air": "was found to be {}, from the moments of the background [@stjean2020]",
    "fluid": "was found to be {}, from the moments of fluid at the highest b [@stjean2020]",
    "negative samples": "was found to be {}, from its negative samples",
    "stated": "was stated to be {}",
    "assumed": "was assumed to be {}",
}


def _methods(scan: FinishedScan) -> Iterator[str]:
    yield from _sentences_on_the_data(scan)
    yield from _sentences_on_the_corrections(scan)


def _sentences_on_the_data(scan: FinishedScan) -> Iterator[str]:
    from hydiprep.preproc.noise.model import name_of

    record, quality = scan.record, scan.quality
    if len(record.sources) > 1:
        yield (
            f"{len(record.sources)} runs were merged, with their gains equalised through the b0"
            " images."
        )
    if record.ran("screening"):
        yield (
            "Each volume's brightness was checked against its b-value, and changes of gain were"
            " divided out."
        )
        if quality["DroppedVolumes"]:
            yield "Unusable volumes were dropped."
    if quality.get("PhaseRemoved"):
        yield "The phase of each complex slice was removed, to give real values [@eichner2015]."
    if quality["DenoisedBefore"]:
        yield "The data had been denoised before."
    kind = _KIND_SOURCES[quality["NoiseChannelsSource"]].format(name_of(quality["NoiseChannels"]))
    source = _SIGMA_SOURCES[quality["NoiseSource"]]
    yield f"The noise {kind}, and its level was taken from {source}."


def _sentences_on_the_corrections(scan: FinishedScan) -> Iterator[str]:
    record, quality = scan.record, scan.quality
    if record.ran("fieldmaps"):
        field = scan.sidecar("preproc", "desc-preproc_fieldmap.json")
        aligned = field["Method"] == "GradientEcho" and field.get("Aligned", True)
        placing = ", aligned rigidly to the b0" if aligned else ""
        source = _FIELD_SOURCES[field["Method"]]
        yield f"The off-resonance field was estimated from {source}{placing}."
    if record.ran("motion"):
        is_rigid = any(found.code == "eddy-currents-not-corrected" for found in record.findings)
        subject = "Head motion was" if is_rigid else "Head motion and eddy currents were"
        yield (
            f"{subject} estimated against each volume's prediction from the others. Slices that had"
            " lost signal were replaced by that prediction, and the gradient directions were"
            " rotated with the head."
        )
    if record.ran("denoise"):
        yield "Noise was removed by Marchenko-Pastur PCA [@veraart2016]."
    if record.ran("gibbs"):
        yield "Gibbs ringing was removed by subvoxel shifts [@kellner2016]."
    if record.ran("motion") or record.ran("fieldmaps"):
        yield (
            "All geometric corrections were applied in one cubic B-spline interpolation, with"
            " Jacobian modulation."
        )
    if quality.get("ReplacedVolumes") or quality.get("ReplacedSlices"):
        yield "Volumes and slices that still did not fit were replaced by their prediction."
    if record.ran("bias"):
        yield (
            "The coil's gain was fitted as a polynomial, jointly with the tissues' brightness, and"
            " divided out for the mask and for amplitudes."
        )
    gradient_check = quality.get("GradientCheck") or {}
    if gradient_check.get("fixed") or quality.get("RunAxesFixed"):
        yield "Flipped or swapped gradient axes were corrected by fibre coherence."


def _facts(scan: FinishedScan) -> dict[str, Any]:
    """Po depends on the highest b that is left after the screening."""
    quality = scan.quality
    return {"b_max": quality["BMax"]} if quality["DroppedVolumes"] else {}


def _noise_model(record: Record, quality: Mapping[str, Any]) -> str:
    """Name the noise model, coarsely enough that all scans of one scanner get the same name."""
    if "NoiseModel" not in quality:
        return "rician"  # Release 1.0 assumed this.
    if quality["DenoisedBefore"]:
        return quality["NoiseModel"] + ", denoised before"
    return quality["NoiseModel"]


def _ignored(record: Record, quality: Mapping[str, Any]) -> str:
    """Name the corrections that the user left out. Leaving out a bad field map is no difference."""
    if record.settings["preprocessed"]:
        return "preprocessed"
    ignored = set(record.settings["ignore"]) - {"fieldmaps"}
    return " ".join(name for name in (*CORRECTIONS, "phase") if name in ignored) or "none"


def _supplied(record: Record, quality: Mapping[str, Any]) -> str | None:
    if "supplied" not in record.protocol:
        return None
    return " ".join(record.protocol["supplied"]) or "none"


STAGE = Stage(
    name="preproc",
    title="Preprocessing",
    work="hydiprep.workflows.builders:preprocessing",
    tasks=lambda plan, upstream: [Task("preproc")],
    options=(
        Option(
            "preprocessed", "switch", "leave out the corrections; implied by a derivative dataset"
        ),
        Option(
            "noise_model",
            "text",
            "the kind of noise (default auto: found from the data)",
            choices=("auto", "rician", "chi", "gaussian"),
        ),
        Option(
            "fix_gradients", "switch", "correct gradient axes that are found flipped or swapped"
        ),
    ),
    steps=preprocessing_steps,
    methods=_methods,
    sections=(
        Section("data", "q-space sampling", "charts:sampling"),
        Section("data", "Noise", "noise:noise_table"),
        Section("data", "SNR per shell", "charts:snr"),
        Section("data", "Signal decay", "charts:decay"),
        Section("data", "Brain mask", "map_sections:mask"),
        Section("data", "Raw and corrected", "map_sections:before_and_after"),
        Section("data", "Motion and outliers", "charts:motion"),
        Section("data", "Distortion", "map_sections:distortion"),
    ),
    facts=_facts,
    comparisons=(
        Comparison(
            "noise_model",
            _noise_model,
            "tensor, shells, biexp and qball, which take the signal with its floor; and po, as far"
            " as po_error in qc.tsv says",
        ),
        Comparison(
            "coil_gain",
            lambda record, quality: "corrected" if record.ran("bias") else "left",
            "QA and the amplitudes of gqi, decon and csd; use one --ignore bias",
            alike="site",
            models=("gqi", "decon", "csd"),
        ),
        Comparison(
            "corrections",
            lambda record, quality: " ".join(filter(record.ran, CORRECTIONS)) or "none",
            "every measure, by a little",
        ),
        Comparison("ignored", _ignored, "every measure; use one --ignore", alike="site"),
        Comparison(
            "stated_noise",
            lambda record, quality: record.settings.get("noise_model", "auto"),
            "whatever rests on the outer shells; use one --noise-model at each site",
            alike="site",
            is_of_the_site=True,
        ),
        Comparison("supplied", _supplied, "every measure, by a little", is_of_the_site=True),
    ),
)
