"""Simulated BIDS datasets, with their truth in ``derivatives/truth``."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from hydiprep import __version__
from hydiprep.acquisition import Gradients, write_gradients
from hydiprep.io.atomic import write_json, write_text
from hydiprep.io.images import write_image
from hydiprep.io.tables import write_table
from hydiprep.simulate.head import BUNDLES
from hydiprep.simulate.individual import Lesion
from hydiprep.simulate.scanner import READOUT_TIME, Phantom, Scan, scan
from hydiprep.simulate.truth import true_maps

_TRUTH = {
    "mask": ("desc-brain_mask", "Voxels that are at least half brain"),
    "dseg": ("seg-truth_dseg", "1 GM, 2 WM, 3 CSF, by the largest share"),
    "probseg": ("seg-truth_probseg", "Shares of GM, WM and CSF"),
    "bundles": ("seg-bundles_probseg", f"Shares of the bundles: {', '.join(BUNDLES)}"),
    "po": ("model-truth_param-po_dwimap", "Po out to the highest b"),
    "md": ("model-truth_param-md_dwimap", "Mean diffusivity in mm²/s"),
    "peaks": ("model-truth_param-peaks_dwimap", "World-axis fibres, as long as their shares"),
    "fieldmap": ("fieldmap", "Off-resonance in Hz"),
    "noise": ("desc-truesigma_dwiref", "σ of one channel"),
    "gain": ("desc-truegain_dwiref", "The coil's gain"),
    "lesion": ("label-lesion_probseg", "The lesion's share"),
}


@dataclass(frozen=True)
class Subject:
    """One scan. ``traits`` become columns of participants.tsv; ``session`` counts from one."""

    label: str
    phantom: Phantom
    traits: dict[str, Any] = field(default_factory=dict)
    session: int | None = None

    @property
    def folder(self) -> Path:
        return Path(f"sub-{self.label}", f"ses-{self.session}" if self.session else "")

    @property
    def prefix(self) -> str:
        return "_".join(self.folder.parts)


def simulate_cohort(
    base: Phantom,
    protocols: Sequence[Gradients],
    n_subjects: int,
    n_sites: int = 1,
    site_effect: float = 0.0,
    group_effect: float = 0.0,
    variation: float = 0.0,
    n_sessions: int = 1,
    session_effect: float = 0.0,
) -> Iterator[Subject]:
    """Yield subjects who take turns at the sites, which take turns at the protocols.

    From the first site to the last, diffusion is slowed by up to ``site_effect`` (as by a gradient
    calibration error). Patients' white matter diffuses faster by ``group_effect``, and each
    subject's differs by a random ``variation``. In each later session, patients' is faster by
    ``session_effect`` more. All four are shares of the diffusivity.

    Only patients have the lesion of ``base``. If its head's shape varies, each subject has another.
    """
    rng = np.random.default_rng(base.seed)
    for index in range(n_subjects):
        site, patient = index % n_sites, index // n_sites % 2
        scale = 1 + site_effect * site / max(n_sites - 1, 1)
        own = 1 / ((1 + group_effect * patient) * (1 + variation * rng.normal()))
        phantom = replace(
            base,
            gradients=protocols[site % len(protocols)],
            slowdown=base.slowdown * scale,
            head_shape=replace(base.head_shape, seed=base.seed + index),
            lesion=base.lesion if patient or n_subjects == 1 else Lesion(),
        )
        traits: dict[str, Any] = {"species": "homo sapiens" if base.scale > 0.5 else "mus musculus"}
        if n_subjects > 1:
            traits |= {
                "site": f"site{site + 1}",
                "group": "patient" if patient else "control",
                "age": int(rng.integers(20, 70)),
            }
        label = f"{index + 1:0{max(2, len(str(n_subjects)))}}"
        for visit in range(n_sessions):
            scanned = replace(
                phantom,
                wm_slowdown=base.wm_slowdown * own / (1 + session_effect * patient * visit),
                seed=base.seed + index + visit * n_subjects,
            )
            yield Subject(label, scanned, traits, visit + 1 if n_sessions > 1 else None)


def write_dataset(root: Path, subjects: Sequence[Subject], *, truth: bool = True) -> None:
    description = {
        "BIDSVersion": "1.10.0",
        "License": "CC0",
        "GeneratedBy": [{"Name": "hydiprep-phantom", "Version": __version__}],
    }
    write_json(
        root / "dataset_description.json",
        {"Name": "Simulated diffusion phantom", "DatasetType": "raw"} | description,
    )
    write_text(
        root / "README",
        "SIMULATED data from hydiprep-phantom: no person or animal was scanned.\n\nThe anatomy is"
        " derived from the ICBM 2009a symmetric template (Fonov et al. 2011; copyright\n1993-2004"
        " Louis Collins, McConnell Brain Imaging Centre, Montreal Neurological Institute,\nMcGill"
        " University), filled with reference tissues and synthetic bundles.\n",
    )
    rows = {s.label: {"participant_id": f"sub-{s.label}"} | s.traits for s in subjects}
    write_table(root / "participants.tsv", list(rows.values()))
    for label in rows:
        visits = [s.session for s in subjects if s.label == label and s.session]
        if visits:
            write_table(
                root / f"sub-{label}" / f"sub-{label}_sessions.tsv",
                [{"session_id": f"ses-{visit}", "years": visit - 1} for visit in visits],
            )
    for subject in subjects:
        acquired = _write_subject(root, subject)
        if truth:
            _write_truth(root / "derivatives" / "truth", subject, acquired)
    if truth:
        write_json(
            root / "derivatives/truth/dataset_description.json",
            {"Name": "The phantom's truth", "DatasetType": "derivative"} | description,
        )


def _write_subject(root: Path, subject: Subject) -> Scan:
    phantom, name, folder = subject.phantom, subject.prefix, subject.folder
    acquired, stem = scan(phantom), root / folder / "dwi" / f"{name}_dwi"
    _write_series(stem, acquired, phantom, {})
    write_gradients(phantom.gradients, phantom.grid.affine, stem)
    if phantom.distortion:
        b0 = Gradients(np.zeros(1), np.zeros((1, 3)))
        reverse = replace(
            phantom,
            gradients=b0,
            reverse_phase=not phantom.reverse_phase,
            dropouts=0,
            receiver=replace(phantom.receiver, parts="magnitude"),
            seed=phantom.seed + 10**6,
        )
        link = {"IntendedFor": [f"bids::{folder}/dwi/{_image_stem(stem, phantom).name}.nii.gz"]}
        _write_series(
            root / folder / "fmap" / f"{name}_dir-reverse_epi", scan(reverse), reverse, link
        )
    return acquired


def _with_part(stem: Path, part: str) -> Path:
    start, _, suffix = stem.name.rpartition("_")
    return stem.with_name(f"{start}_part-{part}_{suffix}")


def _image_stem(stem: Path, phantom: Phantom) -> Path:
    """Return the name of the main image. Sidecars keep the plain one, and serve both parts."""
    return _with_part(stem, "mag") if phantom.receiver.parts == "complex" else stem


def _write_series(stem: Path, acquired: Scan, phantom: Phantom, sidecar: dict[str, Any]) -> None:
    series, affine = acquired.series, phantom.grid.affine
    if phantom.receiver.parts == "complex":
        angles = _with_part(stem, "phase")
        write_image(angles.with_suffix(".nii.gz"), np.angle(series), affine)
        write_json(angles.with_suffix(".json"), {"Units": "rad"})
        series = np.abs(series)
    # Whole numbers, as scanners store them, unless rounding would outweigh the noise.
    whole = phantom.noise * phantom.gain > 5 and series.max() < 2**15
    write_image(
        _image_stem(stem, phantom).with_suffix(".nii.gz"),
        np.rint(series).astype(np.int16) if whole else series,
        affine,
    )
    timing = phantom.gradients.timing
    fields = {
        "PhaseEncodingDirection": "j-" if phantom.reverse_phase else "j",
        "TotalReadoutTime": READOUT_TIME,
        "EchoTime": 0.122,
    }
    pulses = {"SmallDelta": timing.small_delta, "BigDelta": timing.big_delta} if timing else {}
    write_json(stem.with_suffix(".json"), fields | pulses | sidecar)


def _write_truth(root: Path, subject: Subject, acquired: Scan) -> None:
    phantom, name = subject.phantom, subject.prefix
    folder = root / subject.folder / "dwi"
    for key, volume in true_maps(phantom).items():
        ending, meaning = _TRUTH[key]
        write_image(folder / f"{name}_{ending}.nii.gz", volume, phantom.grid.affine)
        write_json(folder / f"{name}_{ending}.json", {"Description": meaning})
    labels = [
        {"index": value, "name": tissue}
        for value, tissue in enumerate(("GM", "WM", "CSF"), start=1)
    ]
    write_table(folder / f"{name}_seg-truth_dseg.tsv", labels)
    write_json(
        folder / f"{name}_desc-truth_timeseries.json",
        {
            "NoiseSigma": phantom.noise * phantom.gain,
            "Description": "Matrices take world points of the still head to each volume",
            "DroppedSlices": np.argwhere(acquired.dropped),
            "Matrices": acquired.matrices.round(7),
        },
    )
