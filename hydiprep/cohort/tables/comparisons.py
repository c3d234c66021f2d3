"""All the respects in which a cohort's scans are compared: their acquisition and their stages."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from hydiprep.bids.aspects import FURTHER_ASPECTS
from hydiprep.bids.records import Record
from hydiprep.cohort.tables.members import Member
from hydiprep.stages import all_stages
from hydiprep.stages.spec import Comparison

_BY_A_LITTLE = "every measure, by a little"


def _diffusion_time(record: Record, quality: Mapping[str, Any]) -> float | None:
    small, big = record.protocol["small_delta"], record.protocol["big_delta"]
    return round(big - small / 3, 5) if small and big else None


def _shells(record: Record, quality: Mapping[str, Any]) -> str:
    return " ".join(str(b) for b in record.protocol["shells"])


def _voxel_size(record: Record, quality: Mapping[str, Any]) -> str:
    # The sizes are sorted, because the order of the axes on disk makes no difference.
    return " × ".join(f"{size:g}" for size in sorted(record.protocol["voxel_size"]))


def _field_of_view(record: Record, quality: Mapping[str, Any]) -> str | None:
    sides = zip(record.protocol.get("shape", ()), record.protocol["voxel_size"], strict=False)
    lengths = sorted(count * size for count, size in sides)
    return " × ".join(f"{length:.3g}" for length in lengths) or None


def _stated(column: str, record: Record, quality: Mapping[str, Any]) -> Any:
    return record.protocol.get(column) or None


def _aspect(name: str, record: Record, quality: Mapping[str, Any]) -> Any:
    return record.protocol.get("acquisition", {}).get(name) or None


# These belong to no stage.
_OF_THE_SCAN = (
    Comparison(
        "shells",
        _shells,
        "every measure; give scans with another protocol a site of their own, or use one --shells",
        tolerance=0.05,
        alike="site",
        is_of_the_site=True,
    ),
    Comparison(
        "b_max",
        partial(_stated, "b_max"),
        "whatever rests on the outer shells, such as the tensor of all shells, biexp, GFA and QA",
        tolerance=0.03,
    ),
    Comparison(
        "diffusion_time",
        _diffusion_time,
        "rtop, msd and fwhm{axial}; restricted diffusion shifts po and md too",
        tolerance=0.05,
    ),
    Comparison(
        "echo_time",
        partial(_stated, "echo_time"),
        "signal fractions (biexp, csd) and QA",
        tolerance=0.1,
    ),
    Comparison(
        "b0_threshold",
        lambda record, quality: record.settings["b0_threshold"],
        "every measure, if a shell lies between them",
    ),
    Comparison(
        "version",
        lambda record, quality: record.version,
        "every measure, possibly; rerun with one version",
    ),
    Comparison("scanner", partial(_stated, "scanner"), _BY_A_LITTLE, is_of_the_site=True),
    Comparison(
        "voxel_size",
        _voxel_size,
        "anisotropy, and the means of thin regions",
        tolerance=0.03,
        is_of_the_site=True,
    ),
    Comparison(
        "field_of_view",
        _field_of_view,
        "the means of whole tissues, and of any region that some scans cut",
        tolerance=0.15,
        is_of_the_site=True,
    ),
    Comparison("n_volumes", partial(_stated, "n_volumes"), _BY_A_LITTLE, 0.2, is_of_the_site=True),
    *(
        Comparison(
            own.name, partial(_aspect, own.name), _BY_A_LITTLE, own.tolerance, is_of_the_site=True
        )
        for own in FURTHER_ASPECTS
    ),
)


def comparisons_of(members: Sequence[Member]) -> list[Comparison]:
    """Return those of the acquisition, of each stage, and of each option that the records list."""
    records = [member.record for member in members]
    comparisons = [_OF_THE_SCAN[0]]  # The shells come first, as other differences follow from them.
    for stage in all_stages():
        comparisons += stage.comparisons
        if stage.further_comparisons:
            comparisons += stage.further_comparisons(records)
    return [*comparisons, *_of_options(records), *_OF_THE_SCAN[1:]]


def _of_options(records: Sequence[Record]) -> Iterator[Comparison]:
    options: set[tuple[str, str]] = set()
    for record in records:
        for owner, values in record.protocol.get("options", {}).items():
            options.update((owner, name) for name in values)
    for owner, name in sorted(options):
        yield Comparison(
            name if any(stage.name == owner for stage in all_stages()) else f"{owner}.{name}",
            partial(_option, owner, name),
            f"the results of {owner}; run every scan with one value",
            alike="cohort",
            models=(owner,),
            segmentations=(owner,),
        )


def _option(owner: str, name: str, record: Record, quality: Mapping[str, Any]) -> str | None:
    values = record.protocol.get("options", {}).get(owner, {})
    if name not in values:
        return None
    text = "not set" if values[name] is None else str(values[name])
    digest = record.protocol.get("option_files", {}).get(text)
    return f"the file with the hash {digest}" if digest else text
