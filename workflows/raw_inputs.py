"""A plan's raw files and sidecar fields, as the inputs of the preprocessing."""

from typing import Any

from nipype import Workflow

from hydiprep.bids.blips import readout_time
from hydiprep.bids.participants import is_human
from hydiprep.planning import Plan
from hydiprep.preproc.geometry import phase_vector, slice_axis
from hydiprep.settings import IGNORABLE_PREPROCESSING
from hydiprep.workflows.preproc import init_preproc_wf

# What the corrected series' sidecar repeats of the raw one's.
_CARRIED_OVER = (
    "EchoTime",
    "RepetitionTime",
    "MagneticFieldStrength",
    "Manufacturer",
    "NoiseSigma",
    "NoiseChannels",
    "Denoised",
)


def planned_preprocessing(plan: Plan) -> Workflow:
    scan, reference = plan.scan, plan.scan.reference
    steps = list(filter(plan.runs, (*IGNORABLE_PREPROCESSING, "gradients")))
    if any(run.complex_files for run in scan.runs) and not plan.runs("phase"):
        steps.append("magnitude")
    workflow = init_preproc_wf(steps=steps, settings=plan.settings, name="preproc")
    metadata = {key: reference.metadata[key] for key in _CARRIED_OVER if key in reference.metadata}
    if timing := scan.gradients.timing:
        metadata |= {"SmallDelta": timing.small_delta, "BigDelta": timing.big_delta}
    inputs: dict[str, Any] = {
        "dwi_files": [str(run.path) for run in scan.runs],
        "bval_files": [str(run.bval_file) for run in scan.runs],
        "bvec_files": [str(run.bvec_file) for run in scan.runs],
        "volumes": [run.volumes.tolist() for run in scan.runs],
        "metadata": metadata,
        "slice_axis": slice_axis(reference.grid, reference.metadata),
    }
    inputs |= _phase_encoding(plan)
    inputs["is_human"] = is_human(plan.species) and not plan.settings.template
    if plan.anatomies and plan.runs("fieldmaps"):
        inputs["anat_file"] = str(plan.anatomies[0].image)
    if "phase" in steps or "magnitude" in steps:
        inputs["complex_files"] = [list(map(str, run.complex_files)) for run in scan.runs]
    if plan.noise_file:
        inputs["sigma_file"] = str(plan.noise_file)
    if plan.mask_file:
        inputs["mask_file"] = str(plan.mask_file)
    workflow.get_node("inputnode").inputs.trait_set(**inputs)
    return workflow


def _phase_encoding(plan: Plan) -> dict[str, Any]:
    """Return each volume's `phase_vector`, and the sources of the fields."""
    runs, sources = plan.scan.runs, plan.fields
    if not all(run.phase for run in runs):
        return {}
    readouts = [readout_time(run.metadata, run.grid) for run in runs]
    of_blips = (blip.readout_time for source in sources for blip in source.blips)
    usual = next(filter(None, [*readouts, *of_blips]), None)
    # Hertz of an unknown sign would mislead, so such a field is given as a shift.
    unsigned = bool(sources) and all(own.blips and not own.blips[0].signed for own in sources)
    unit = usual if unsigned and usual else 1

    def vector(direction: str | None, time: float | None) -> list[float]:
        return (phase_vector(direction, time or usual) / unit).tolist()

    described: list[dict[str, Any]] = []
    for source in sources:
        guess = source.is_guess or not all(runs[number].has_polarity for number in source.runs)
        described.append({"runs": list(source.runs), "guess": guess})
        if echoes := source.echoes:
            files = {
                "magnitude": echoes.magnitude and str(echoes.magnitude),
                "maps": list(map(str, echoes.maps)),
            }
            described[-1]["echoes"] = echoes._asdict() | files
        else:
            described[-1]["blips"] = [
                {
                    "file": str(b.path),
                    "volume": b.volume,
                    "phase": vector(b.direction, b.readout_time),
                }
                for b in source.blips
            ]
    timed = zip(runs, readouts, strict=True)
    return {
        "phase": [vector(run.phase, time) for run, time in timed for _ in run.volumes],
        "field_sources": described,
        "field_units": "Hz" if usual and not unsigned else "voxels",
    }
