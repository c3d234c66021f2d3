"""Write a simulated BIDS dataset of a brain-shaped phantom, with its truth."""

import argparse
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

from hydiprep.cli.arguments import Parser, count, non_negative, path, positive, run_command, whole
from hydiprep.errors import UsageError

if TYPE_CHECKING:
    from hydiprep.acquisition import Gradients
    from hydiprep.simulate import Phantom


def add_table_options(add: Any) -> None:
    add("--bval", type=path, metavar="FILE", help="b-values of your own scheme")
    add("--bvec", type=path, metavar="FILE", help="its directions")
    add("--small-delta", type=positive, metavar="SECONDS", help="its pulse duration")
    add("--big-delta", type=positive, metavar="SECONDS", help="its pulse separation")


def own_table(args: argparse.Namespace) -> "Gradients | None":
    from hydiprep.acquisition.gradient_files import read_scheme

    if bool(args.bval) != bool(args.bvec) or bool(args.small_delta) != bool(args.big_delta):
        raise UsageError("give --bval with --bvec, and --small-delta with --big-delta.")
    pulses = {"SmallDelta": args.small_delta, "BigDelta": args.big_delta}
    return read_scheme(args.bval, args.bvec, pulses) if args.bval else None


def build_parser() -> Parser:
    parser = Parser("hydiprep-phantom", __doc__)
    add = parser.add_argument
    add("out_dir", type=path, help="a new or empty folder")
    add(
        "--scheme",
        nargs="+",
        default=["hydi"],
        choices=("hydi", "mouse", "dsi", "hcp", "eightshell", "ukb", "abcd", "fiveshell"),
        help="with several, sites take turns (default hydi)",
    )
    add_table_options(add)
    add(
        "--species",
        choices=("human", "mouse"),
        help="a mouse is small and ex vivo (default: as the scheme)",
    )
    add(
        "--voxel-size",
        nargs="+",
        type=positive,
        metavar="MM",
        help="one size or three (default 2 2 3; mouse 0.1 0.1 0.2)",
    )
    add("--shape", nargs=3, type=count, metavar="N", help="default: the whole head")
    add(
        "--noise",
        type=non_negative,
        default=32.8,
        metavar="SIGMA",
        help="white matter's S0 is 742 (default 32.8, as in the paper)",
    )
    add("--gain", type=positive, default=1.0, help="a factor on all intensities")
    add(
        "--motion",
        type=non_negative,
        default=0.0,
        metavar="MM",
        help="largest excursion per axis, in mm and in degrees",
    )
    add(
        "--eddy",
        type=non_negative,
        default=0.0,
        metavar="SHARE",
        help="scale and shear at the strongest gradient, such as 0.02",
    )
    add(
        "--dropouts",
        type=whole,
        default=0,
        metavar="N",
        help="slices that lose 70%% of their signal",
    )
    add(
        "--distortion",
        type=non_negative,
        default=0.0,
        metavar="VOXELS",
        help="at its peak; adds a reverse b0 in fmap/",
    )
    _add_receiver_options(add)
    add(
        "--tissues",
        default="reference",
        choices=("reference", "sticks", "infant", "oedema", "stroke", "fixed"),
        help="what grey and white matter are made of (default: the 2007 paper's)",
    )
    _add_cohort_options(parser.add_argument_group("a cohort").add_argument)
    add("--seed", "--random-seed", type=whole, default=0, metavar="N")
    add("--no-truth", action="store_true", help="leave out derivatives/truth")
    return parser


def _add_cohort_options(add: Any) -> None:
    add("--subjects", type=count, default=1, metavar="N", help="controls and patients in turn")
    add("--sites", type=count, metavar="N", help="default: one per scheme")
    add("--sessions", type=count, default=1, metavar="N", help="of each subject, a year apart")
    for flag, meaning in (
        ("--site-effect", "how much slower diffusion seems at the last site"),
        ("--group-effect", "how much faster it is in patients' white matter"),
        ("--session-effect", "how much faster again it is there in each later session"),
        ("--variation", "its SD between subjects"),
        (
            "--head-variation",
            "the SD of the heads' lengths, with a warp to match; adults have 0.05",
        ),
        ("--lesion", "the fall of Po in a focal lesion of the patients, or of a lone subject"),
    ):
        add(flag, type=non_negative, default=0.0, metavar="SHARE", help=meaning)
    add(
        "--lesion-centre",
        nargs=3,
        type=float,
        metavar="MM",
        help="in the template (default -25 -19 22, in the left corticospinal tract)",
    )
    add("--lesion-radii", nargs=3, type=positive, metavar="MM", help="default 8 14 22")


def _add_receiver_options(add: Any) -> None:
    add("--channels", type=count, default=1, metavar="N", help="in a sum of squares (default 1)")
    add(
        "--parts",
        default="magnitude",
        choices=("magnitude", "real", "complex"),
        help="what is stored; complex gives part-mag and part-phase",
    )
    for flag, meaning in (
        ("--coil", "the coil's highest gain in the brain over its lowest"),
        ("--noise-variation", "σ in the middle of the brain over σ at its surface"),
        ("--zero-filling", "the stored matrix over the acquired one"),
    ):
        add(flag, type=positive, default=1.0, metavar="RATIO", help=meaning)
    add("--ringing", action="store_true", help="cut slices off in k-space, so that edges ring")


def main(argv: Sequence[str] | None = None) -> int:
    args = build_parser().parse_args(argv)
    return run_command("hydiprep-phantom", lambda: _run(args))


def _individual(base: "Phantom", args: argparse.Namespace) -> "Phantom":
    from hydiprep.simulate import HeadShape, Lesion, true_maps

    given = {"centre": args.lesion_centre, "radii": args.lesion_radii}
    place = {name: tuple(value) for name, value in given.items() if value}
    if place and not args.lesion:
        raise UsageError("--lesion-centre and --lesion-radii need --lesion.")
    try:
        base = replace(base, lesion=Lesion(args.lesion, **place))
        if args.lesion and not true_maps(base)["lesion"].max() > 0:
            raise UsageError("the lesion holds none of the image's white matter. Move it.")
        return replace(base, head_shape=HeadShape(args.head_variation))
    except ValueError as error:
        raise UsageError(str(error)) from None


def _run(args: argparse.Namespace) -> int:
    from hydiprep.simulate import Receiver, datasets, scanner, schemes
    from hydiprep.simulate.tissues import HEAD_TISSUES

    if args.out_dir.exists() and (args.out_dir.is_file() or any(args.out_dir.iterdir())):
        raise UsageError(
            f"{args.out_dir} is not empty. Choose a new folder, so that nothing is overwritten."
        )
    own = own_table(args)
    protocols = [own] if own else [schemes.SCHEMES[name]() for name in args.scheme]
    if any(args.dropouts > (~protocol.is_b0).sum() for protocol in protocols):
        raise UsageError("--dropouts exceeds the number of weighted volumes.")
    mouse = (args.species or args.scheme[0]) == "mouse"
    size = args.voxel_size or ((0.1, 0.1, 0.2) if mouse else (2.0, 2.0, 3.0))
    if len(size) not in (1, 3):
        raise UsageError("--voxel-size takes one length or three.")
    base = scanner.Phantom(
        protocols[0],
        (size[0], size[len(size) // 2], size[-1]),
        tuple(args.shape) if args.shape else None,
        scale=scanner.MOUSE_SCALE if mouse else 1.0,
        slowdown=scanner.EX_VIVO_SLOWDOWN if mouse else 1.0,
        receiver=Receiver(**{item.name: getattr(args, item.name) for item in fields(Receiver)}),
        grey=HEAD_TISSUES[args.tissues][0],
        white=HEAD_TISSUES[args.tissues][1],
        **{
            name: getattr(args, name)
            for name in ("noise", "gain", "motion", "eddy", "dropouts", "distortion", "seed")
        },
    )
    effects = args.site_effect, args.group_effect, args.variation
    sizes, sessions = (
        (args.subjects, args.sites or len(protocols)),
        (args.sessions, args.session_effect),
    )
    subjects = list(
        datasets.simulate_cohort(_individual(base, args), protocols, *sizes, *effects, *sessions)
    )
    if args.lesion and not any(subject.phantom.lesion.po_fall for subject in subjects):
        raise UsageError("nobody would have the lesion: patients need more --subjects than sites.")
    datasets.write_dataset(args.out_dir, subjects, truth=not args.no_truth)
    print(
        f"Wrote {args.subjects} simulated {'subjects' if args.subjects > 1 else 'subject'} of"
        f" {' × '.join(map(str, base.grid.shape))} voxels to {args.out_dir}"
    )
    return 0
