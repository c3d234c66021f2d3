"""The noise model and the coil's gain: their part of the report and of the methods text."""

from collections.abc import Iterator
from typing import Any

from hydiprep.preproc.noise.model import name_of
from hydiprep.report import panels
from hydiprep.report.panels import Panel
from hydiprep.report.results import NotMade, ScanResults

_SOURCES = {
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


def noise_sentence(quality: dict[str, Any]) -> str:
    kind = _KIND_SOURCES[quality["NoiseChannelsSource"]].format(name_of(quality["NoiseChannels"]))
    before = "The data had been denoised before. " if quality["DenoisedBefore"] else ""
    source = _SOURCES[quality["NoiseSource"]]
    return f"{before}The noise {kind}, and its level was taken from {source}."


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
