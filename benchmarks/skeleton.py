"""Voxel-wise tests of 500 scans, which are noisy copies of one, beside MRtrix3's mrclusterstats."""

import shutil
from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks.cohorts import clone_inputs, clone_results
from benchmarks.harness import Bench, Cost, command, mrtrix, report
from hydiprep.io.images import Image, write_image
from hydiprep.simulate import Phantom

_SPACE = "space-MNI152NLin2009aSym"
_PO, _FA = "model-qspace_param-po", "model-tensor_param-fa_desc-inner"
_PERMUTATIONS = 5000
_PEER_SHUFFLES = 25, 100  # its time for all of them is drawn from these two runs


def _cohort(bench: Bench, one: Path, count: int) -> tuple[Path, Path]:
    source, rng = bench.folder / "skeleton-one", np.random.default_rng(0)
    out = clone_results(source, bench.folder / f"skeleton-out{count}", count)
    for name in ("desc-brain_mask", f"{_PO}_dwimap", f"{_FA}_dwimap"):
        image = Image(source / f"sub-01/dwi/sub-01_{_SPACE}_{name}.nii.gz")
        volume = image.read()
        for folder in sorted(out.glob("sub-*/dwi")):
            target = folder / image.path.name.replace("sub-01", folder.parent.name)
            if "mask" in name:
                shutil.copyfile(image.path, target)
                continue
            noise = ndimage.gaussian_filter(rng.standard_normal(volume.shape, np.float32), 1)
            write_image(target, volume * (1 + 0.05 * noise / noise.std()), image.grid.affine)
    return clone_inputs(one, bench.folder / f"skeleton-of{count}", count), out


def _peer(out: Path, folder: Path) -> float:
    """Return the seconds that it needs for the same projected data, design, blocks and TFCE."""
    stem = f"{out}/group/{_SPACE}_{_PO}_test-group"
    projected = Image(f"{stem}_projected.nii.gz")
    paths = [
        write_image(folder / f"{k}.nii.gz", volume, projected.grid.affine)
        for k, volume in enumerate(projected.volumes())
    ]
    (folder / "inputs.txt").write_text("\n".join(path.name for path in paths))
    for ending in ("mat", "con", "grp"):
        matrix = np.loadtxt(f"{stem}_design.{ending}", skiprows=3)
        np.savetxt(folder / f"{ending}.txt", matrix, "%.10g")
    files = [folder / f"{name}.txt" for name in ("inputs", "mat", "con")]
    options = "-strong", "-connectivity", "-tfce_e", 1, "-exchange_within", folder / "grp.txt"
    words = "mrclusterstats", *files, f"{stem}_mask.nii.gz", folder / "peer_", *options
    seconds = [mrtrix(*words, "-nshuffles", count).seconds for count in _PEER_SHUFFLES]
    return float(np.polyval(np.polyfit(_PEER_SHUFFLES, seconds, 1), _PERMUTATIONS))


def run(bench: Bench) -> None:
    one = bench.dataset("skeleton", Phantom(voxel_size=(2.5, 2.5, 2.5)))
    quick = "--preprocessed", "--models", "tensor", "qspace", "--output-spaces", "template"
    command("hydiprep", one, bench.folder / "skeleton-one", "participant", *quick)

    def group(count: int, permutations: int = _PERMUTATIONS) -> Cost:
        test = "--test", "group", "--covariates", "age", "--voxelwise", "po"
        return command(
            "hydiprep", *_cohort(bench, one, count), "group", *test, "--permutations", permutations
        )

    group(20, 100)  # compiles
    small, large = group(125), group(500)
    peer = _peer(bench.folder / "skeleton-out500", bench.folder / "skeleton-peer")
    detail = f"{large.seconds:.0f} s for the whole group level, against {peer:.0f} s"
    report(
        "500 scans, 5,000 permutations, against mrclusterstats", peer / large.seconds, "≥ 5", detail
    )
    report("  its memory", large.gigabytes, "≤ 4", unit=" GB")
    report("  its time over that of 125 scans", large.seconds / small.seconds, "≤ 4")
