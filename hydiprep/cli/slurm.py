"""Run a cohort on a cluster: an array with one subject a task, then the group level.

Any other option is hydiprep's, and is passed on. Run it again to submit only what is unfinished.
"""

import argparse
from collections.abc import Iterator, Sequence
from dataclasses import replace

from hydiprep.cli.arguments import Parser, count, path, run_command
from hydiprep.cli.parser import build_parser, options_of
from hydiprep.execution import environment
from hydiprep.execution.cluster.containers import RUNTIMES, Container
from hydiprep.execution.cluster.schedulers import SCHEDULERS, Site
from hydiprep.execution.request import Request

_NOT_FORWARDED = ("participant_label", "nprocs", "mem", "dry_run")


def build_slurm_parser() -> Parser:
    parser = Parser(
        "hydiprep-slurm", __doc__, usage="%(prog)s BIDS_DIR OUT_DIR [options] [hydiprep's options]"
    )
    add = parser.add_argument
    add("bids_dir", type=path)
    add("out_dir", type=path)
    add("--dry-run", "--print", action="store_true", help="only print the scripts")
    add("--scheduler", choices=tuple(SCHEDULERS), default="slurm", help="default slurm")
    add("--partition", "--queue", metavar="NAME")
    add("--account", metavar="NAME")
    add(
        "--time",
        type=count,
        metavar="MINUTES",
        help="per subject (default: estimated; --nprocs and --mem are per subject too)",
    )
    add("--max-running", type=count, metavar="N", help="tasks of an array at once")
    add(
        "--max-array-size",
        type=count,
        metavar="N",
        help="subjects in one array (default 1000, or SLURM's own limit if that is lower)",
    )
    add(
        "--parallel-environment",
        default="smp",
        metavar="NAME",
        help="Grid Engine's, for several cores on one node (default smp)",
    )
    add(
        "--sbatch",
        "--scheduler-option",
        action="append",
        default=[],
        metavar="OPTION",
        help="for every job, as in --sbatch=--qos=long; may be repeated",
    )
    add("--container", metavar="IMAGE", help="run in this image instead of this Python")
    add(
        "--runtime",
        default="apptainer",
        choices=RUNTIMES,
        help="for --container (default apptainer)",
    )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    own, others = build_slurm_parser().parse_known_args(argv)
    if others[:1] in (["participant"], ["group"]):
        build_slurm_parser().error(f"leave out {others[0]}: both levels are submitted")
    args = build_parser().parse_args([own.bids_dir, own.out_dir, "participant", *others])
    return run_command("hydiprep-slurm", lambda: _run(own, args))


def _run(own: argparse.Namespace, args: argparse.Namespace) -> int:
    environment.limit_libraries()
    from hydiprep.execution.cluster.job_arrays import Submission

    site = Site(own.partition, own.account, own.max_running, own.parallel_environment, own.sbatch)
    Submission(
        replace(Request.from_options(options_of(args)), dry_run=own.dry_run),
        list(_forwarded_options(args)),
        SCHEDULERS[own.scheduler](site, args.out_dir / "logs" / own.scheduler),
        Container(own.container, own.runtime) if own.container else None,
        own.time,
        own.max_array_size,
    ).run(own.dry_run)
    return 0


def _forwarded_options(args: argparse.Namespace) -> Iterator[str]:
    """Yield hydiprep's options as they were given, but with absolute paths."""
    for action in build_parser()._actions:
        value = getattr(args, action.dest, None)
        if not action.option_strings or action.dest in _NOT_FORWARDED or value is None:
            continue
        if action.nargs == 0:
            yield from [action.option_strings[0]] * int(value)
        elif isinstance(value, list):
            yield from (action.option_strings[0], *map(str, value))
        else:
            yield f"{action.option_strings[0]}={value}"
