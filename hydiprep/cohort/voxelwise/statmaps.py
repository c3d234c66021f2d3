"""The files of the voxel-wise tests, with all that another tool needs to repeat them."""

from pathlib import Path

import numpy as np

from hydiprep.anatomy.skeleton import Skeleton
from hydiprep.cohort.voxelwise.analysis import SkeletonTest, Voxelwise, row_values
from hydiprep.cohort.voxelwise.exchange import Exchange
from hydiprep.cohort.voxelwise.projection import Projected
from hydiprep.io.atomic import write_json, write_text
from hydiprep.io.images import write_image, write_masked
from hydiprep.io.tables import write_table

CLUSTER_COLUMNS = ("contrast", "n_voxels", "x", "y", "z", "peak_t", "p", "mean_effect")
_DESCRIPTIONS = {
    "effect": "The contrast's coefficient; 0 outside the test's mask",
    "t": "The contrast's t statistic; 0 outside the test's mask",
    "p": "Two-sided p by TFCE, corrected for the skeleton and all contrasts; not 1 − p, and 1"
    " outside the test's mask",
}


def write_statmaps(folder: Path, voxelwise: Voxelwise) -> None:
    """Write the skeleton, each measure's projection, and each test's maps and design."""
    projection = voxelwise.projection
    skeleton = projection.skeleton
    if not skeleton or not projection.measures:
        return
    space_stem = f"{folder}/space-{projection.space}"
    mask_path = Path(f"{space_stem}_desc-skeleton_mask.nii.gz")
    write_image(mask_path, skeleton.mask, skeleton.grid.affine)
    for measure, projected in projection.measures.items():
        if projected.values:
            stem = f"{space_stem}_{measure.entities}"
            _write_measure(stem, projected, skeleton, projection.agreement)
    for test in voxelwise.tests:
        stem = f"{space_stem}_{test.measure.entities}_test-{test.exchange.hypothesis.label}"
        _write_test(stem, test, skeleton, voxelwise)
        _write_design(stem, test.exchange, test.contrasts)


def _write_measure(
    stem: str, projected: Projected, skeleton: Skeleton, agreement: dict[str, float]
) -> None:
    affine, mean = skeleton.grid.affine, projected.mean
    write_image(Path(f"{stem}_stat-mean_statmap.nii.gz"), np.nan_to_num(mean.volume), affine)
    sidecar = {"Description": f"The mean of {mean.n_scans} scans", "Units": projected.units}
    write_json(Path(f"{stem}_stat-mean_statmap.json"), sidecar)

    values = np.array(list(projected.values.values()))
    write_masked(Path(f"{stem}_projected.nii.gz"), values.T, skeleton.mask, affine)
    rows = []
    for prefix, on_skeleton in projected.values.items():
        coverage = float(np.isfinite(on_skeleton).mean())
        rows.append({"scan": prefix, "coverage": coverage, "fa_correlation": agreement.get(prefix)})
    write_table(Path(f"{stem}_projected.tsv"), rows)


def _write_test(stem: str, test: SkeletonTest, skeleton: Skeleton, voxelwise: Voxelwise) -> None:
    affine = skeleton.grid.affine
    projected = voxelwise.projection.measures[test.measure]
    for statistic, description in _DESCRIPTIONS.items():
        outside = 1.0 if statistic == "p" else 0.0
        volumes = [test.volume(row, outside) for row in getattr(test.outcome, statistic)]
        image = np.stack(volumes, axis=-1) if len(volumes) > 1 else volumes[0]
        write_image(Path(f"{stem}_stat-{statistic}_statmap.nii.gz"), image, affine)
        sidecar = {
            "Description": description,
            "Units": projected.units if statistic == "effect" else "1",
            "Contrasts": test.contrasts,
            "Confounds": test.confounds,
            "DegreesOfFreedom": test.exchange.degrees_of_freedom,
            "Exchange": "signs of blocks" if test.exchange.within_subjects else "within blocks",
            "Permutations": voxelwise.n_permutations,
            "RandomSeed": voxelwise.seed,
        }
        write_json(Path(f"{stem}_stat-{statistic}_statmap.json"), sidecar)
    write_image(Path(f"{stem}_mask.nii.gz"), test.mask, affine)
    is_tested = test.mask[skeleton.mask]
    values = row_values(projected.values, test.exchange.scans)[:, is_tested]
    write_masked(Path(f"{stem}_projected.nii.gz"), values.T, test.mask, affine)
    write_table(Path(f"{stem}_clusters.tsv"), test.clusters(affine), CLUSTER_COLUMNS)


def _write_design(stem: str, exchange: Exchange, contrasts: list[str]) -> None:
    """Write the design as a table and in FSL's format, with a row for each projected volume."""
    blocks = exchange.blocks + 1  # FSL counts them from one.
    columns = np.column_stack([exchange.tested, *(column for _, column in exchange.nuisance)])
    titles = [*contrasts, *(term.title for term, _ in exchange.nuisance)]
    titles = [f"{number}: {title}" for number, title in enumerate(titles, start=1)]
    rows = []
    for scans, block, values in zip(exchange.scans, blocks, columns.tolist(), strict=True):
        cells = dict(zip(titles, values, strict=True))
        rows.append({"scans": ",".join(scans), "block": int(block), **cells})
    write_table(Path(f"{stem}_design.tsv"), rows)

    block_indicators = blocks[:, None] == np.unique(blocks)
    design = np.hstack([columns, block_indicators])
    # FSL's tests are one-sided, so each contrast is written with both signs.
    positive = np.eye(design.shape[1])[: len(contrasts)]
    both_signs = np.kron(positive, [[1], [-1]])
    _write_fsl_matrix(f"{stem}_design.mat", "Points", design)
    _write_fsl_matrix(f"{stem}_design.con", "Contrasts", both_signs)
    _write_fsl_matrix(f"{stem}_design.grp", "Points", blocks[:, None])


def _write_fsl_matrix(path: str, row_name: str, matrix: np.ndarray) -> None:
    n_rows, n_columns = matrix.shape
    lines = [f"/NumWaves\t{n_columns}", f"/Num{row_name}\t{n_rows}", "/Matrix"]
    for row in matrix:
        # Adding zero turns -0 into 0.
        lines.append("\t".join(f"{value + 0:.10g}" for value in row))
    write_text(Path(path), "\n".join(lines) + "\n")
