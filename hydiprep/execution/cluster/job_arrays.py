"""A cohort as job arrays and a group job. Every path, label and option is quoted for the shell."""

import math
import shlex
from collections.abc import Sequence
from dataclasses import dataclass

from hydiprep.errors import UsageError
from hydiprep.execution.cluster.containers import Container, launcher, written_folders
from hydiprep.execution.cluster.schedulers import USUAL_ARRAY_SIZE, Allocation, Scheduler
from hydiprep.execution.cluster.unfinished import find_unfinished
from hydiprep.execution.group import is_current
from hydiprep.execution.request import Request
from hydiprep.io.atomic import write_text
from hydiprep.planning import Plan

_DEFAULT_CPUS = 2
# Several times what the benchmark measures, as a slow node or file system must not hit the limit.
_CORE_MINUTES_PER_MILLION_SAMPLES, _SPARE_MINUTES, _MEMORY_MARGIN = 0.1, 10, 1.3
# DIPY's models loop over voxels in Python, at some milliseconds each; other packages' may too.
_SLOW_MODEL_COST = 15
_MAPS_PER_WORD = 4  # of --voxelwise: md names four
_GROUP = "group.sh"


@dataclass(frozen=True)
class Submission:
    """``options`` are the words of ``request`` that every job is given."""

    request: Request
    options: Sequence[str]
    scheduler: Scheduler
    container: Container | None = None
    minutes: int | None = None
    array_size: int | None = None

    def run(self, dry_run: bool) -> None:
        """Submit what is unfinished, or only print the scripts."""
        folder, image = self.scheduler.folder, self.container.stamp if self.container else ""
        used = folder / "image.txt"
        new_image = bool(image) and used.exists() and used.read_text() != image
        unfinished, n_subjects = find_unfinished(self.request, bool(image), new_image)
        group = self._group_script(n_subjects)
        if not unfinished and is_current(self.request, self.request.open_dataset()):
            print("Every subject and the group level are finished. There is nothing to submit.")
        elif dry_run:
            scripts = self._arrays(unfinished, self.array_size or USUAL_ARRAY_SIZE) | {
                _GROUP: group
            }
            print("\n".join(f"# ---- {name}\n{text}" for name, text in scripts.items()))
        else:
            self.scheduler.require_submitter()
            for needed in (folder, *written_folders(self.request)):
                needed.mkdir(parents=True, exist_ok=True)
            size = self.array_size or self.scheduler.array_size()
            self._submit(self._arrays(unfinished, size) | {_GROUP: group})
            write_text(used, image)
            print(
                f"{len(unfinished)} of {n_subjects} subjects to run. Their output goes to {folder}."
            )

    def _submit(self, scripts: dict[str, str]) -> None:
        scheduler, listed = self.scheduler, self.scheduler.folder / "jobs.txt"
        if listed.exists() and (queued := scheduler.queued() & set(listed.read_text().split())):
            raise UsageError(
                "jobs for this output folder are still queued or running. Wait, or:"
                f" {shlex.join([scheduler.canceller, *sorted(queued)])}"
            )
        jobs: list[str] = []
        for name, text in scripts.items():
            # The group job must run even if subjects fail, as it is what lists them.
            script = write_text(scheduler.folder / name, text)
            jobs.append(scheduler.submit(script, after=jobs if name == _GROUP else ()))
            write_text(listed, "\n".join(jobs))
            print(f"Submitted {script} as job {jobs[-1]}")

    def _arrays(self, unfinished: dict[str, list[Plan]], size: int) -> dict[str, str]:
        scripts = {}
        for number, start in enumerate(range(0, len(unfinished), size), start=1):
            subjects = list(unfinished)[start : start + size]
            allocation = self._allocation([unfinished[subject] for subject in subjects])
            own = f'--participant-label="${{subjects[{self.scheduler.task_index}]}}"'
            own += f" --nprocs={allocation.cpus}"
            if self.request.mem or not self.scheduler.grants_memory:
                own += f" --mem={allocation.megabytes}M"
            lines = ["subjects=(", *(f"  {shlex.quote(subject)}" for subject in subjects), ")", ""]
            lines.append(f"exec {self._command('participant')} \\\n  {own}")
            scripts[f"participants-{number}.sh"] = self._script(allocation, lines)
        return scripts

    def _allocation(self, subjects: list[list[Plan]]) -> Allocation:
        """Return what each task of an array needs, which is what its largest subject does."""
        cpus = self.request.nprocs or _DEFAULT_CPUS
        memory = max((plan.memory for plans in subjects for plan in plans), default=2**30)
        megabytes = self.request.mem or 256 * math.ceil(_MEMORY_MARGIN * memory / 2**28)
        work = max(sum(map(_work, plans)) for plans in subjects)
        minutes = _SPARE_MINUTES + _CORE_MINUTES_PER_MILLION_SAMPLES * work / 1e6 / math.sqrt(cpus)
        return Allocation("hydiprep", cpus, megabytes, self.minutes or minutes, len(subjects))

    def _group_script(self, n_subjects: int) -> str:
        request, labels = self.request, self.request.participant_label
        command = self._command("group", *(("--participant-label", *labels) if labels else ()))
        cpus, megabytes, minutes = 1, 1500 + n_subjects, 15 + n_subjects / 50
        if request.voxelwise:
            cpus = request.nprocs or _DEFAULT_CPUS
            maps = _MAPS_PER_WORD * len(request.voxelwise)
            tests = maps * len(request.test) * request.permutations / 5000
            megabytes = max(request.mem or 0, megabytes + 1000 + n_subjects * (2 + maps // 2))
            minutes += maps * n_subjects / 50 + tests * (3 + n_subjects / 200)
            command += f" --nprocs={cpus}"
        allocation = Allocation("hydiprep-group", cpus, megabytes, minutes)
        return self._script(allocation, [f"exec {command}"])

    def _command(self, level: str, *more: str) -> str:
        words = [str(self.request.bids_dir), str(self.request.out_dir), level, *self.options, *more]
        # Grid Engine reads a directive on any line of a script, even inside quotes.
        if any("\n#" in word for word in words):
            raise UsageError(
                "a job script cannot take a line break before a # in a path or option."
            )
        return f"{launcher(self.request, self.container)} \\\n  {shlex.join(words)}"

    def _script(self, allocation: Allocation, lines: list[str]) -> str:
        header = ["#!/bin/bash", *self.scheduler.directives(allocation), "set -euo pipefail", ""]
        return "\n".join([*header, *lines, ""])


def _work(plan: Plan) -> float:
    """Return a scan's samples, times how many default runs its steps amount to."""
    # Comparing shells repeats a fit for each combination.
    runs = 1 + plan.runs("comparison") + _SLOW_MODEL_COST * len(plan.slow_models)
    return plan.n_samples * runs
