"""The noise model's part of the report."""

from collections.abc import Iterator

from hydiprep.preproc.noise.model import name_of
from hydiprep.report import panels
from hydiprep.report.panels import Panel
from hydiprep.report.results import NotMade, ScanResults


def noise_table(scan: ScanResults) -> Iterator[Panel]:
    quality = scan.sidecar("desc-qc_metrics")
    if "NoiseModel" not in quality:  # stored by release 1.0
        raise NotMade("noise")
    low, high = quality["NoiseSigmaRange"]
    neighbours = ", ".join(f"{axis[0]:.2f}" for axis in quality["NoiseCorrelation"])
    rows = [
        ("Kind", f"{name_of(quality['NoiseChannels'])} ({quality['NoiseChannelsSource']})"),
        ("σ", f"{quality['NoiseSigma']:.4g} ({quality['NoiseSource']}); {low:.4g} to {high:.4g}"),
        (
            "σ by each source",
            ", ".join(f"{k} {v:.4g}" for k, v in quality["NoiseEstimates"].items()),
        ),
        ("Floor", f"{quality['NoiseFloor']:.4g}"),
        ("Correlation of neighbours along x, y, z", neighbours),
        ("Denoised before", "yes" if quality["DenoisedBefore"] else "no"),
        *(("Doubt", doubt) for doubt in quality["NoiseDoubts"]),
    ]
    if quality["PoErrorRange"]:
        rows.append(("Po may be off by", "{:+.1%} to {:+.1%}".format(*quality["PoErrorRange"])))
    caption = (
        "The noise before any denoising. Ranges of σ are the 5th to 95th percentile of the brain."
    )
    yield panels.table(["Noise", "Finding"], rows, caption)
