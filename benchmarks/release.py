"""The default run beside that of the first release, which is taken from the git history."""

from benchmarks.harness import MOVING, ROOT, Bench, command, report

_RELEASE = "3d0c2de"
_ROUNDS = 3  # after one that compiles; the two sides take turns, and each gives its median


def run(bench: Bench) -> None:
    old, example = bench.folder / "release", ROOT / "bids_examples/hydi"
    command("git", "clone", "--quiet", ROOT, old)
    command("git", "-C", old, "checkout", "--quiet", _RELEASE)
    for code in (old, ROOT):
        bench.participant(example, code=code)
    for name, bids, target in (
        ("a paper-size scan", bench.dataset("paper", MOVING), "≤ 0.667"),
        ("the example", example, "≤ 0.4"),
    ):
        sizes = [bench.participant(bids, code=code).gigabytes for code in (old, ROOT)]
        rounds = [
            [bench.participant(bids, code=code, weigh=False) for code in (old, ROOT)]
            for _ in range(_ROUNDS)
        ]
        before, now = (sorted(costs)[_ROUNDS // 2] for costs in zip(*rounds, strict=True))
        ratio = now.seconds / before.seconds
        report(f"Time on {name}, over {_RELEASE}'s", ratio, target, now.beside(before))
        report("  cores busy", now.cores, "≥ 1.7", f"against {before.cores:.2f}", unit="")
        report("  memory", sizes[1], "≤ 2", f"against {sizes[0]:.2f}", unit=" GB")
