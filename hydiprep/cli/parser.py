"""The options of ``hydiprep``."""

import argparse
import json
from collections.abc import Iterable
from typing import Any

from hydiprep.cli.arguments import Parser, count, megabytes, non_negative, path, positive, whole
from hydiprep.cli.boutiques import descriptor
from hydiprep.options import Option
from hydiprep.stages import all_stages
from hydiprep.stages.options import DATA_OPTIONS, DESCRIPTION_OPTIONS, RANDOM_SEED, ignore_option

_SWITCH: dict[str, Any] = {"action": "store_true"}
_SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend"}
_TYPES = {"positive": positive, "non-negative": non_negative, "whole": whole, "path": path}


class _PrintDescriptor(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(json.dumps(descriptor(parser), indent=2))
        parser.exit()


def build_parser() -> Parser:
    parser = Parser(
        "hydiprep",
        "Hybrid Diffusion Imaging: from a BIDS dataset of multi-shell diffusion MRI to maps, tables"
        " and reports.",
        usage="%(prog)s BIDS_DIR OUT_DIR {participant,group} [options]",
        epilog=(
            "Exit status: 0, every output exists; 1, a scan failed; 2, wrong usage or an unusable"
            " dataset."
        ),
    )
    parser.add_argument("bids_dir", type=path, help="the BIDS dataset, which is only read")
    parser.add_argument("out_dir", type=path, help="where the derivative dataset goes")
    parser.add_argument(
        "analysis_level",
        choices=("participant", "group"),
        help="analyse scans, or gather their results",
    )
    parser.add_argument(
        "--bids-exec-spec",
        action=_PrintDescriptor,
        nargs=0,
        default=argparse.SUPPRESS,
        help="print a Boutiques descriptor and exit",
    )
    for title, add_options in (
        ("choose data", _data),
        ("describe it", _description),
        ("analyse", _analysis),
        ("cohort", _cohort),
        ("run", _running),
    ):
        add_options(parser.add_argument_group(title).add_argument)
    return parser


def _data(add: Any) -> None:
    add("--participant-label", **_SEVERAL, metavar="LABEL", help="subjects, with or without sub-")
    add("--session-label", "--session-id", **_SEVERAL, metavar="LABEL", help="BIDS sessions")
    add(
        "--bids-filter-file",
        type=path,
        metavar="FILE",
        help='JSON such as {"dwi": {"acquisition": "hydi"}}',
    )
    add(
        "--bids-database-dir",
        type=path,
        metavar="DIR",
        help="a PyBIDS index to use; made if absent",
    )
    add(
        "--skip-bids-validation",
        "--skip-bids-validator",
        **_SWITCH,
        help="do not check the description and file names",
    )
    add(
        "--decisions",
        type=path,
        metavar="FILE",
        help="scans to accept or exclude, volumes to drop (default OUT_DIR/decisions.tsv)",
    )
    _declared(add, DATA_OPTIONS)


def _description(add: Any) -> None:
    _declared(add, DESCRIPTION_OPTIONS)


def _analysis(add: Any) -> None:
    _declared(add, [ignore_option()])
    for stage in all_stages():
        _declared(add, stage.options)
    add(
        "--model-option",
        **_SEVERAL,
        metavar="MODEL.NAME=VALUE",
        help="an option of a model from another package",
    )


def _declared(add: Any, options: Iterable[Option]) -> None:
    for option in options:
        flags = option.flag, *option.aliases
        if option.kind == "switch":
            add(*flags, **_SWITCH, help=option.description)
            continue
        add(
            *flags,
            type=_TYPES.get(option.kind),
            choices=option.choices or None,
            metavar=option.metavar,
            nargs=option.nargs,
            action="extend" if option.nargs == "+" else "store",
            help=option.description.replace("%", "%%"),
        )


def _cohort(add: Any) -> None:
    add("--site-column", metavar="COLUMN", help="of participants.tsv (default site)")
    add(
        "--covariates",
        **_SEVERAL,
        metavar="COLUMN",
        help="effects that harmonisation keeps and tests allow for; also those of qc.tsv",
    )
    add(
        "--test",
        **_SEVERAL,
        metavar="COLUMN",
        help="to test in each region; also session, or A:B for an interaction",
    )
    add("--regions", **_SEVERAL, metavar="NAME", help="test only these, such as CCs or PLIC_L")
    add(
        "--measures",
        **_SEVERAL,
        metavar="MEASURE",
        help="test only these in the regions, such as fa or qspace_po",
    )
    add(
        "--voxelwise",
        **_SEVERAL,
        metavar="MEASURE",
        help="maps to test along the white-matter skeleton too, such as fa or qspace_po",
    )
    add("--permutations", type=count, metavar="N", help="of the voxel-wise tests (default 5000)")
    add(
        "--skeleton-threshold",
        type=positive,
        metavar="FA",
        help="the least mean FA of the skeleton (default 0.2)",
    )
    add(
        "--reference",
        **_SEVERAL,
        metavar="COLUMN=VALUE",
        help="the group that harmonisation learns from, and that tests compare with",
    )
    add(
        "--harmonisation",
        "--harmonization",
        type=path,
        metavar="FILE",
        help="apply this earlier group/harmonisation.json, and learn none",
    )
    add("--include-failed", **_SWITCH, help="also test the scans whose verdict is fail")


def _running(add: Any) -> None:
    add(
        "--nprocs",
        "--nthreads",
        "--n-cpus",
        type=count,
        metavar="N",
        help="cores in all (default: what affinity, cgroups and SLURM grant)",
    )
    add(
        "--omp-nthreads",
        type=count,
        metavar="N",
        help="cores per scan (default: shared out among the scans)",
    )
    add(
        "--mem",
        "--mem-mb",
        type=megabytes,
        metavar="SIZE",
        help="such as 12G; MB if bare (default: what cgroups and SLURM grant)",
    )
    add("--work-dir", "-w", type=path, metavar="DIR", help="for work files (default OUT_DIR/.work)")
    add("--clean-workdir", **_SWITCH, help="neither reuse nor keep the work files of failed scans")
    add(
        "--use-plugin",
        type=path,
        metavar="FILE",
        help="YAML that names a Nipype plugin and its plugin_args",
    )
    add("--stop-on-first-crash", **_SWITCH, help="start nothing more once something has failed")
    add("--write-graph", **_SWITCH, help="save each scan's workflow graph in its log folder")
    _declared(add, [RANDOM_SEED])
    add("--dry-run", **_SWITCH, help="print the plan, and write nothing")
    add("--reports-only", **_SWITCH, help="rebuild the reports from the existing results")
    add("--notrack", **_SWITCH, help="accepted for other BIDS-Apps' sake; nothing is ever sent")
    add(
        "--verbose",
        "-v",
        action="count",
        default=0,
        help="-v lists every step; -vv also shows tracebacks",
    )


def options_of(args: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments of `hydiprep.execution.run`."""
    if args.output_spaces == []:
        return vars(args) | {"output_spaces": ["template"]}
    return vars(args)
