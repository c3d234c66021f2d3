"""A methods paragraph, from the steps that really ran and the parameters in their sidecars."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from hydiprep.bids.dataset import listing
from hydiprep.bids.derivatives import ScanFolder
from hydiprep.bids.records import Record
from hydiprep.io.atomic import write_text
from hydiprep.io.text import read_json
from hydiprep.models import MODELS
from hydiprep.report.citations import bibtex
from hydiprep.report.noise import noise_sentence

_FIELD_SOURCES = {
    "OppositePhaseEncoding": "b0 images of opposite phase encoding [@andersson2003]",
    "GradientEcho": "a gradient-echo map [@jezzard1995], aligned rigidly to the b0",
}
_CORRECTIONS = {
    "motion": (
        "Head motion{eddy} estimated against each volume's prediction from the others; slices that"
        " had lost signal were replaced by that prediction, and the gradient directions were"
        " rotated."
    ),
    "denoise": "Noise was removed by Marchenko-Pastur PCA [@veraart2016].",
    "gibbs": "Gibbs ringing was removed by subvoxel shifts [@kellner2016].",
}


def methods_paragraph(out_dir: Path, record: Record) -> str:
    """Return Markdown with Pandoc citations."""
    return " ".join(_sentences(ScanFolder(out_dir, record.prefix).folder, record))


def _sentences(folder: Path, record: Record) -> Iterator[str]:
    def sidecar(stage: str, ending: str = ".json") -> dict[str, Any]:
        files = record.stages.get(stage, {}).get("files", ())
        return next((read_json(folder / name) for name in files if name.endswith(ending)), {})

    yield (
        f"Diffusion data ({record.protocol['description']}; b in s/mm²) were analysed with hydiprep"
        f" {record.version}, after Hybrid Diffusion Imaging [@wu2007]."
    )
    if len(record.sources) > 1:
        yield (
            f"{len(record.sources)} runs were merged, with their gains equalised through the b0"
            " images."
        )
    rigid = any(found.code == "eddy-currents-not-corrected" for found in record.findings)
    quality = sidecar("preproc", "qc_metrics.json")
    if record.ran("screening"):
        yield (
            "Each volume's brightness was checked against its b-value, and changes of gain were"
            f" divided out{'; unusable volumes were dropped' if quality['DroppedVolumes'] else ''}."
        )
    if quality.get("PhaseRemoved"):
        yield "The phase of each complex slice was removed, to give real values [@eichner2015]."
    if "NoiseModel" in quality:
        yield noise_sentence(quality)
    if record.ran("fieldmaps"):
        method = sidecar("preproc", "desc-preproc_fieldmap.json")["Method"]
        yield f"The off-resonance field was estimated from {_FIELD_SOURCES[method]}."
    for name in filter(record.ran, _CORRECTIONS):
        yield _CORRECTIONS[name].format(eddy=" was" if rigid else " and eddy currents were")
    if record.ran("motion") or record.ran("fieldmaps"):
        yield (
            "All geometric corrections were applied in one cubic B-spline interpolation, with"
            " Jacobian modulation."
        )
    if record.ran("bias"):
        yield (
            "The coil's gain was fitted as a polynomial, jointly with the tissues' brightness, and"
            " divided out for the mask and for amplitudes."
        )
    if (quality.get("GradientCheck") or {}).get("fixed") or quality.get("RunAxesFixed"):
        yield "Flipped or swapped gradient axes were corrected by fibre coherence."
    for name in record.models:
        model = sidecar(name, "_dwimap.json")["Model"]
        yield MODELS[name].sentence(model["Parameters"])
        if "Package" in model:
            yield f"That model was from the package {model['Package']}."
    if found := sidecar("segmentation"):
        how = "FSL FAST" if found["Segmenter"] == "fast" else "a hidden Markov random field"
        what = "Po was"
        if found.get("Features", ["Po"]) != ["Po"]:
            what = "The anisotropy and the directional mean of the normalised signal were"
        yield f"{what} segmented into grey matter, white matter and CSF by {how} [@zhang2001]."
    if found := sidecar("tracking", "streamlines.json"):
        yield (
            f"{found['Count']:,} streamlines were tracked deterministically along the"
            f" {found['Model']['Name']} peaks, ending at a turn of {found['MaxAngle']:g}° or where"
            f" {found['StoppingMap'].split()[-1].upper()} fell under 0.6 of Otsu's threshold."
        )
    if (found := sidecar("registration", "metrics.json")) and not found["Failure"]:
        custom = f"the template {found['Template']} by a 12-parameter affine"
        target = (
            custom
            if record.settings["template"]
            else "the ICBM 2009a template [@fonov2011], affinely and then non-linearly"
        )
        yield f"The diffusion data were registered to {target}."
    for stage in (name for name in record.stages if name.startswith("anat_")):
        if not (found := sidecar(stage, "metrics.json"))["AlignmentFailure"]:
            yield f"The {found['Space']} image was aligned rigidly to the diffusion data."
    if sidecar("regions"):
        yield (
            "The nine regions of @wu2007 were placed from model-labelled shapes in template space,"
            " and only the ventricles and their rim were left out of them."
        )
    if sidecar("comparison"):
        yield (
            "Combinations of shells were compared by the SNR of QA and by angular error"
            " [@daianu2015]."
        )


def write_citation(out_dir: Path, records: Sequence[Record], closing: str = "") -> None:
    """Write a paragraph for each way in which these scans were analysed."""
    scans = defaultdict(list)
    for record in (record for record in records if not record.problem):
        scans[record.methods].append(record.prefix)
    if scans:
        sections = [f"## {listing(prefixes, 5)}\n\n{text}" for text, prefixes in scans.items()]
        text = "\n\n".join(
            ["# Methods", *sections, *([f"## Cohort\n\n{closing}"] if closing else [])]
        )
        write_text(out_dir / "logs" / "CITATION.md", text + "\n")
        write_text(out_dir / "logs" / "CITATION.bib", bibtex(text))
