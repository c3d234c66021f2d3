"""The files of the voxel-wise tests, with all that another tool needs to repeat them."""

from pathlib import Path

import numpy as np

from hydiprep.anatomy.skeleton import Skeleton
from hydiprep.cohort.voxelwise.analysis import SkeletonTest, Voxelwise, row_values
from hydiprep.cohort.voxelwise.exchange import Exchange
from hydiprep.io.atomic import write_json, write_text
from hydiprep.io.images import write_image, write_masked
from hydiprep.io.tables import write_table

CLUSTER_COLUMNS = ("contrast", "n_voxels", "x", "y", "z", "peak_t", "p", "mean_effect")
_MEANINGS = {
    "effect": "The contrast's coefficient; 0 outside the test's mask",
    "t": "Its t; 0 outside the test's mask",
    "p": "Two-sided p by TFCE, corrected for the skeleton and all contrasts; not 1 − p, and 1"
    " outside the test's mask",
}


def write_statmaps(folder: Path, voxelwise: Voxelwise) -> None:
    projection, skeleton = voxelwise.projection, voxelwise.projection.skeleton
    if not skeleton or not projection.measures:
        return
    space, affine = f"space-{projection.space}", skeleton.grid.affine
    write_image(folder / f"{space}_desc-skeleton_mask.nii.gz", skeleton.mask, affine)
    for measure, own in projection.measures.items():
        stem = f"{folder / space}_{measure.entities}"
        if not own.values:
            continue
        write_image(
            Path(f"{stem}_stat-mean_statmap.nii.gz"), np.nan_to_num(own.mean.volume), affine
        )
        write_json(
            Path(f"{stem}_stat-mean_statmap.json"),
            {"Description": f"The mean of {own.mean.n_scans} scans", "Units": own.units},
        )
        values = np.array(list(own.values.values()))
        write_masked(Path(f"{stem}_projected.nii.gz"), values.T, skeleton.mask, affine)
        rows = (
            {"scan": prefix, "coverage": float(np.isfinite(row).mean())}
            | {"fa_correlation": projection.agreement.get(prefix)}
            for prefix, row in own.values.items()
        )
        write_table(Path(f"{stem}_projected.tsv"), rows)
    for test in voxelwise.tests:
        stem = f"{folder / space}_{test.measure.entities}_test-{test.exchange.hypothesis.label}"
        _write_test(stem, test, skeleton, voxelwise)
        _write_design(stem, test.exchange, test.contrasts)


def _write_test(stem: str, test: SkeletonTest, skeleton: Skeleton, voxelwise: Voxelwise) -> None:
    affine, projected = skeleton.grid.affine, voxelwise.projection.measures[test.measure]
    for stat, meaning in _MEANINGS.items():
        volumes = [test.volume(row, stat == "p") for row in getattr(test.outcome, stat)]
        image = np.stack(volumes, axis=-1) if len(volumes) > 1 else volumes[0]
        write_image(Path(f"{stem}_stat-{stat}_statmap.nii.gz"), image, affine)
        write_json(
            Path(f"{stem}_stat-{stat}_statmap.json"),
            {
                "Description": meaning,
                "Units": projected.units if stat == "effect" else "1",
                "Contrasts": test.contrasts,
                "DegreesOfFreedom": test.exchange.freedom,
                "Exchange": "signs of blocks" if test.exchange.within_subjects else "within blocks",
                "Permutations": voxelwise.n_permutations,
                "RandomSeed": voxelwise.seed,
            },
        )
    write_image(Path(f"{stem}_mask.nii.gz"), test.mask, affine)
    values = row_values(projected.values, test.exchange.scans)[:, test.mask[skeleton.mask]]
    write_masked(Path(f"{stem}_projected.nii.gz"), values.T, test.mask, affine)
    write_table(Path(f"{stem}_clusters.tsv"), test.clusters(affine), CLUSTER_COLUMNS)


def _write_design(stem: str, exchange: Exchange, contrasts: list[str]) -> None:
    """Write a row for each volume of the test's projected data: as a table, and as FSL reads it."""
    blocks = exchange.blocks + 1
    columns = np.column_stack([exchange.tested, *(own for _, own in exchange.nuisance)])
    titles = [*contrasts, *(term for term, _ in exchange.nuisance)]
    titles = [f"{number}: {title}" for number, title in enumerate(titles, start=1)]
    rows = (
        {"scans": ",".join(scans), "block": int(block)} | dict(zip(titles, row, strict=True))
        for scans, block, row in zip(exchange.scans, blocks, columns.tolist(), strict=True)
    )
    write_table(Path(f"{stem}_design.tsv"), rows)
    design = np.hstack([columns, blocks[:, None] == np.unique(blocks)])
    picks = np.eye(design.shape[1])[: len(contrasts)]
    _write_matrix(f"{stem}_design.mat", "Points", design)
    _write_matrix(f"{stem}_design.con", "Contrasts", np.kron(picks, [[1], [-1]]))
    _write_matrix(f"{stem}_design.grp", "Points", blocks[:, None])


def _write_matrix(path: str, noun: str, matrix: np.ndarray) -> None:
    rows = ["\t".join(f"{value + 0:.10g}" for value in row) for row in matrix]
    sizes = f"/NumWaves\t{matrix.shape[1]}", f"/Num{noun}\t{len(matrix)}"
    write_text(Path(path), "\n".join([*sizes, "/Matrix", *rows, ""]))
