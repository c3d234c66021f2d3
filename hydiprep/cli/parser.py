"""The options of ``hydiprep``."""

import argparse
import json
from typing import Any

from hydiprep.cli.arguments import Parser, count, megabytes, non_negative, path, positive, whole
from hydiprep.cli.boutiques import descriptor
from hydiprep.settings import BUILT_IN_MODELS, CHOICES, Settings

_SWITCH: dict[str, Any] = {"action": "store_true"}
_SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend"}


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
        ("preprocess", _preprocessing),
        ("reconstruct", _reconstruction),
        ("regions", _regions),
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
    add("--separate-all-dwis", **_SWITCH, help="analyse each run alone")
    add(
        "--derivatives",
        **_SEVERAL,
        type=path,
        metavar="DIR",
        help="brain masks, noise maps and label images made elsewhere",
    )


def _description(add: Any) -> None:
    add("--small-delta", type=positive, metavar="SECONDS", help="duration of the gradient pulses")
    add("--big-delta", type=positive, metavar="SECONDS", help="separation of the gradient pulses")
    add(
        "--b0-threshold",
        type=non_negative,
        metavar="B",
        help=f"highest b of a b0 (default {Settings.b0_threshold:g})",
    )
    add(
        "--shell-tolerance",
        type=positive,
        metavar="B",
        help="how far b may lie from its shell's centre (default: found from the table)",
    )
    add(
        "--shells", **_SEVERAL, type=non_negative, metavar="B", help="use only these shells, and b0"
    )
    add("--species", help="default: the species column of participants.tsv, or human")


def _preprocessing(add: Any) -> None:
    add("--ignore", **_SEVERAL, choices=CHOICES["ignore"], help="corrections to leave out")
    add(
        "--preprocessed",
        **_SWITCH,
        help="leave out the corrections; implied by a derivative dataset",
    )
    add(
        "--noise-model",
        choices=CHOICES["noise_model"],
        help="the kind of noise (default auto: found from the data)",
    )
    add(
        "--fix-gradients", **_SWITCH, help="correct gradient axes that are found flipped or swapped"
    )


def _reconstruction(add: Any) -> None:
    add(
        "--models",
        **_SEVERAL,
        metavar="NAME",
        help=(
            f"of {' '.join(BUILT_IN_MODELS)}, or those of installed packages (default: the usual"
            " ones that the protocol supports; --dry-run lists them)"
        ),
    )
    add(
        "--noise-floor",
        choices=CHOICES["noise_floor"],
        help="default: threshold for dsi, as published; rician for the others that take it",
    )
    add(
        "--tensor-bmax",
        type=positive,
        metavar="B",
        help="highest b of the inner tensor (default 1500) and of fwdti (default all)",
    )
    add(
        "--po-bmax",
        type=positive,
        metavar="B",
        help="integrate Po out to this b, which all sites reach",
    )
    add(
        "--fibre-radius",
        "--fiber-radius",
        type=positive,
        metavar="MICRONS",
        help="radius of quaq's cylinders",
    )
    add(
        "--dki-bmax",
        type=positive,
        metavar="B",
        help="highest b of dki (default about 3000, and more in slower tissue)",
    )
    add(
        "--noddi-dpar",
        type=positive,
        metavar="MM2/S",
        help="diffusivity along neurites (default 0.0017; fitted in fixed tissue)",
    )
    add(
        "--noddi-diso",
        type=positive,
        metavar="MM2/S",
        help="diffusivity of free water (default 0.003; 0.002 in fixed tissue)",
    )
    add(
        "--tissue-state",
        choices=CHOICES["tissue_state"],
        help="for noddi (default auto: fixed if its fibres are slower than a living brain's)",
    )
    add("--dsi-r2-weighted", **_SWITCH, help="weight the radial integral of dsi's ODF by r²")
    add(
        "--streamlines",
        type=whole,
        metavar="N",
        help=f"0 for none (default {Settings.streamlines})",
    )
    add("--compare-shells", **_SWITCH, help="rate each combination of shells against all of them")


def _regions(add: Any) -> None:
    add(
        "--segmentation",
        choices=CHOICES["segmentation"],
        help="default auto: FSL's fast if it is on the PATH and Po has the contrast",
    )
    add(
        "--atlas",
        **_SEVERAL,
        type=path,
        metavar="FILE",
        help="label images in template space, each with its TSV",
    )
    add(
        "--template",
        type=path,
        metavar="FILE",
        help="a skull-stripped template, in place of ICBM 2009a",
    )
    add(
        "--output-spaces",
        nargs="*",
        metavar="SPACE",
        help="also write the scalar maps in 'T1w' or 'template'; 'template:dwi' adds the series",
    )


def _cohort(add: Any) -> None:
    add("--site-column", metavar="COLUMN", help="of participants.tsv (default site)")
    add(
        "--covariates",
        **_SEVERAL,
        metavar="COLUMN",
        help="effects that harmonisation keeps and tests allow for",
    )
    add(
        "--test",
        **_SEVERAL,
        metavar="COLUMN",
        help="to test in each region; also session, or A:B for an interaction",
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
    add(
        "--random-seed",
        type=whole,
        metavar="N",
        help="of tractography and permutations (default 0)",
    )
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
