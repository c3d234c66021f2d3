"""Rerun the published HYDI simulations; or, with --bval and --bvec, rate your own protocol."""

import argparse
from collections.abc import Sequence

from hydiprep.cli.arguments import Parser, count, path, positive, run_command, whole
from hydiprep.cli.phantom import add_table_options, own_table
from hydiprep.execution import environment


def build_parser() -> Parser:
    parser = Parser("hydiprep-validate", __doc__)
    add = parser.add_argument
    add("out_dir", type=path, help="for validation.html and validation.tsv")
    add_table_options(add)
    add(
        "--snr",
        type=positive,
        default=22.6,
        help="of your b0 in white matter (default 22.6, the paper's)",
    )
    add(
        "--slowdown",
        type=positive,
        default=1.0,
        metavar="FACTOR",
        help="of your tissue against a living brain; about 4 ex vivo",
    )
    add(
        "--trials",
        type=count,
        default=1000,
        metavar="N",
        help="noisy voxels per condition (default 1000)",
    )
    add("--seed", "--random-seed", type=whole, default=0, metavar="N")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    parser = build_parser()
    args = parser.parse_args(argv)
    if args.trials < 10:
        parser.error("--trials must be at least 10")
    return run_command("hydiprep-validate", lambda: _run(args))


def _run(args: argparse.Namespace) -> int:
    environment.limit_libraries()
    environment.place_caches(args.out_dir / ".work")
    import numpy as np

    from hydiprep.io.tables import write_table
    from hydiprep.report.pages import number, write_page
    from hydiprep.validation import daianu, protocol, raguin, scoring, wu2007, wu2008

    rng = np.random.default_rng(args.seed)
    if gradients := own_table(args):
        title = f"Protocol {args.bval.name}"
        introduction = "Simulated voxels of the reference tissues, through hydiprep's own fits."
        sources = [protocol.experiments(gradients, args.snr, args.slowdown, args.trials, rng)]
    else:
        title = "Validation"
        introduction = "The published simulations, rerun through hydiprep's own fits."
        sources = [
            paper.experiments(args.trials, rng) for paper in (wu2007, wu2008, raguin, daianu)
        ]
    experiments = []
    for source in sources:
        for experiment in source:
            print(experiment.title, flush=True)
            for row in experiment.rows if gradients else ():
                print(
                    f"  {row['condition']}, {row['measure']}: {number(row['ours'])} "
                    f" {row.get('difference') or ''}".rstrip()
                )
            experiments.append(experiment)
    rows = [
        {"experiment": experiment.title} | row
        for experiment in experiments
        for row in experiment.rows
    ]
    print(write_table(args.out_dir / "validation.tsv", rows, scoring.COLUMNS))
    print(
        write_page(
            args.out_dir / "validation.html",
            "validation.html",
            title=title,
            introduction=introduction,
            experiments=experiments,
        )
    )
    return 0
