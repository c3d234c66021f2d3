"""Reports and the group level beside those of release 1.1, and the review page of a large study."""

import shutil
import statistics
import time
from pathlib import Path

from benchmarks.cohorts import clone_inputs, clone_results
from benchmarks.harness import ROOT, Bench, command, report
from tests.browser import opened

_RELEASE = "14e7ba7"
_SUBJECTS = 1000
_DRAW = """
import sys, time
from pathlib import Path
import hydiprep.workflows
from hydiprep.bids.records import subject_records
from hydiprep.report.figures import draw_figures
from hydiprep.report.subject import write_subject_report
out, started = Path(sys.argv[1]), time.process_time()
draw_figures(out, subject_records(out, "01")[0])
write_subject_report(out, "01")
print(time.process_time() - started)
"""
# From a key until the browser has drawn the next frame.
_PRESS = """
const started = performance.now();
document.body.dispatchEvent(new KeyboardEvent("keydown", {key: "a", bubbles: true}));
requestAnimationFrame(() => setTimeout(() => arguments[0]((performance.now() - started) / 1000)));
"""


def run(bench: Bench) -> None:
    old, example = bench.folder / "release-1.1", ROOT / "bids_examples/hydi"
    command("git", "clone", "--quiet", ROOT, old)
    command("git", "-C", old, "checkout", "--quiet", _RELEASE)
    study = clone_inputs(example, bench.folder / "study", _SUBJECTS)
    drawing, files, grouping = [], [], []
    for code in (old, ROOT):
        out, many = bench.folder / f"one-{code.name}", bench.folder / f"many-{code.name}"

        def python(*words: object, code: Path = code) -> tuple[float, str]:
            cost = command("python", "-P", *words, weigh=False, PYTHONPATH=str(code))
            return cost.seconds, cost.result

        python("-m", "hydiprep", study, out, "participant", "--participant-label", "01")
        drawing.append(min(float(python("-c", _DRAW, out)[1].split()[-1]) for _ in range(3)))
        files.append(len(list(out.glob("sub-01/figures/*"))))
        clone_results(out, many, _SUBJECTS)
        for card in out.glob("sub-01/figures/*Card1*"):
            for subject in many.glob("sub-*/"):
                (subject / "figures").mkdir()
                shutil.copy(card, subject / "figures" / card.name.replace("sub-01", subject.name))
        grouping.append(python("-m", "hydiprep", study, many, "group", "--covariates", "age")[0])
    for name, (before, now), target in (
        ("Time of a scan's pictures and page", drawing, "≤ 0.5"),
        ("Files of its pictures", files, "≤ 1"),
        (f"Time of the group level of {_SUBJECTS:,} subjects", grouping, "≤ 1.25"),
    ):
        report(
            f"{name}, over release 1.1's", now / before, target, f"{now:.3g} against {before:.3g}"
        )
    _review(many / "review.html")


def _review(path: Path) -> None:
    with opened(path) as page:
        started = time.perf_counter()
        page.refresh()
        page.find_element("css selector", ".current img")
        report("The review page opens in", time.perf_counter() - started, "≤ 2", unit=" s")
        delays = [page.execute_async_script(_PRESS) for _ in range(300)]
    note = f"median {statistics.median(delays):.3f} s"
    report("  the slowest answer to 300 keys", max(delays), "≤ 0.1", note, unit=" s")
    report("  its size", path.stat().st_size / 1e6, "≤ 10", unit=" MB")
