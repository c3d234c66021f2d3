"""Draw the manual's pictures from the phantom: ``python -m docs.pictures WORK_DIR``.

The tutorials' commands are run there first, unless the folder exists.
"""

import io
import re
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from hydiprep.models import fit_csd, fit_qball
from hydiprep.numerics import harmonics
from hydiprep.simulate.schemes import hydi
from hydiprep.simulate.tissues import CSF, FIBRE, GM, WM, random_axes
from tests.browser import opened

DOCS, WORK = Path(__file__).parent, Path(sys.argv[1])
# Each panel's title, file, and the value that is white.
MAPS = {
    "tensor": [
        ("FA", "tensor_param-fa_desc-inner", 1),
        ("MD, mm²/s", "tensor_param-md_desc-inner", 0.003),
        ("Colour FA", "tensor_param-colorfa_desc-inner", 0.6),
        ("Residual, all shells", "tensor_param-rms_desc-all", None),
    ],
    "displacement": [
        ("Po", "qspace_param-po", 0.15),
        ("MD, mm²/s", "qspace_param-md", 0.003),
        ("RTAP, mm⁻²", "qspace_param-rtap", None),
        ("Po by DSI", "dsi_param-po", 0.15),
    ],
    "compartments": [
        ("Slow fraction", "biexp_param-fslow", 1),
        ("ndi", "noddi_param-ndi", 1),
        ("odi", "noddi_param-odi", 1),
        ("Mean kurtosis", "dki_param-mk", 1.5),
    ],
}
# The heading of a section, which of its figures is shown, and the scans.
REPORT_FIGURES = {
    "decay": ("Signal decay", 1, "good", "restless"),
    "motion": ("Motion and outliers", 1, "good", "restless"),
    "regions": ("Mask and regions in three planes", 2, "good"),
    "tracts": ("Tractogram", 1, "good", "flipped"),
}


def axial(path: Path, z: float) -> np.ndarray:
    """Return the slice at a world height, with the subject's left on the left."""
    image = nib.as_closest_canonical(nib.load(path))
    index = round((z - image.affine[2, 3]) / image.affine[2, 2])
    return image.get_fdata()[:, :, index].swapaxes(0, 1)[::-1]


def result(ending: str) -> Path:
    return WORK / f"good-results/sub-01/dwi/sub-01_{ending}.nii.gz"


def panels(titles: list[str], height: float = 2.9, **options: object) -> tuple[Figure, list]:
    figure = Figure((2.6 * len(titles), height), layout="constrained")
    axes = figure.subplots(1, len(titles), squeeze=False, **options)[0]
    for axis, title in zip(axes, titles, strict=True):
        axis.set_title(title)
        axis.set_axis_off()
    return figure, axes


def save(figure: Figure, name: str) -> None:
    figure.savefig(DOCS / f"images/{name}.webp", dpi=100)


def maps() -> None:
    for name, shown in MAPS.items():
        figure, axes = panels([title for title, *_ in shown])
        for axis, (_, ending, white) in zip(axes, shown, strict=True):
            values = axial(result(f"model-{ending}_dwimap"), 22)
            if values.ndim == 3:
                axis.imshow(np.clip(values / white, 0, 1))
            else:
                drawn = axis.imshow(values, "gray", vmin=0, vmax=white or np.percentile(values, 99))
                figure.colorbar(drawn, shrink=0.6, pad=0.02)
        save(figure, name)


def shells() -> None:
    gradients, figure = hydi(), Figure((10, 3.6), layout="constrained")
    left, right = figure.add_subplot(121, projection="polar"), figure.add_subplot(122)
    for b in np.unique(gradients.bvals):
        x, y, z = gradients.bvecs[gradients.bvals == b].T
        azimuth = np.arctan2(y, x) + np.pi * (z < 0)
        left.scatter(azimuth, np.full(len(x), np.sqrt(b)), 16, label=f"b = {b:.0f}: {len(x)}")
    left.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    left.set_axis_off()
    b, cosines = np.linspace(0, gradients.b_max, 200), np.linspace(0, 1, 50)
    for name, tissue in (("White matter", WM), ("Grey matter", GM), ("Fluid", CSF)):
        right.semilogy(b, tissue.attenuation(b[:, None], cosines).mean(axis=1), label=name)
    slope = np.log(WM.attenuation(1500.0, cosines).mean()) / 1500
    right.semilogy(b, np.exp(slope * b), "C0--")
    right.set(ylim=(0.005, 1), xlabel="b, s/mm²", ylabel="Signal over that of b0")
    right.set_xticks(np.unique(gradients.bvals)[1:])
    right.legend()
    save(figure, "shells")


def orientations() -> None:
    gradients, rng, turns = hydi(), np.random.default_rng(0), np.linspace(0, 2 * np.pi, 361)
    circle = np.column_stack([np.cos(turns), np.sin(turns), 0 * turns])
    cases = {"One bundle": [90, 90], "90°": [45, 135], "45°": [68, 113]}
    voxels = [FIBRE.signal(gradients, circle[pair]).mean(axis=0) for pair in cases.values()]
    brain = [tissue.signal(gradients, random_axes(300, rng)) for tissue in (FIBRE, GM, GM, CSF)]
    signal = np.vstack([*voxels, *brain])
    odfs = {"q-ball": fit_qball(signal, gradients)["odf"], "csd": fit_csd(signal, gradients)["fod"]}
    figure, axes = panels(list(cases), subplot_kw={"projection": "polar"})
    for name, coefficients in odfs.items():
        for axis, own in zip(axes, coefficients, strict=False):
            values = np.maximum(harmonics.basis(circle, 8) @ own, 0)
            axis.plot(turns, values / values.max(), label=name)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right")
    save(figure, "orientations")


def regions() -> None:
    figure, axes = panels(["Tissue classes", "Regions, z = 4", "Regions, z = 12"])
    axes[0].imshow(axial(result("seg-tissue_dseg"), 12), "cividis")
    for axis, z in zip(axes[1:], (4, 12), strict=True):
        axis.imshow(axial(result("model-qspace_param-po_dwimap"), z), "gray")
        axis.imshow(
            np.ma.masked_equal(axial(result("seg-hydi_dseg"), z), 0), "hsv", vmin=0, vmax=18
        )
    save(figure, "regions")


def finding() -> None:
    heights = 12, 20, 28
    figure, axes = panels([f"z = {z}" for z in heights], 3.6)
    for axis, z in zip(axes, heights, strict=True):
        fa, skeleton, p = (
            axial(next(WORK.glob(f"results/group/*{name}*.nii.gz")), z)
            for name in ("fa_desc-inner_stat-mean", "skeleton_mask", "stat-p_")
        )
        axis.imshow(fa, "gray", vmax=0.7)
        colours = np.where(p[..., None] < 0.05, [1, 0.1, 0.1, 1], [0.1, 0.7, 0.2, 0.7])
        axis.imshow(colours * skeleton[..., None])
    save(figure, "finding")


def screenshot(page: Path, xpath: str) -> Image.Image:
    with opened(page.resolve()) as browser:
        browser.set_window_size(1200, 1400)
        return Image.open(io.BytesIO(browser.find_element("xpath", xpath).screenshot_as_png))


def reports() -> None:
    for name, (section, number, *scans) in REPORT_FIGURES.items():
        xpath = f"//h3[.='{section}']/following-sibling::figure[{number}]"
        parts = [screenshot(WORK / f"{scan}-results/sub-01.html", xpath) for scan in scans]
        Image.fromarray(np.vstack(parts)).save(DOCS / f"images/report-{name}.webp")
    screenshot(WORK / "results/review.html", "//article").save(DOCS / "images/review.webp")


if not WORK.exists():
    WORK.mkdir(parents=True)
    for page in ("tutorial.md", "reports.md"):
        blocks = re.findall(r"```sh\n(.*?)```", (DOCS / page).read_text(), re.S)
        subprocess.run(["bash", "-ec", "\n".join(blocks)], cwd=WORK, check=True)
for draw in (maps, shells, orientations, regions, finding, reports):
    draw()
