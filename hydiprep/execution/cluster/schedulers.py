"""What each batch system calls an array, a request and a dependency.

No library does this for all four: DRMAA needs a C library that few sites install, PSI/J and pysqa
have no arrays, submitit knows SLURM alone, and dask-jobqueue starts workers and not jobs.
"""

import math
import re
import shlex
import shutil
import subprocess
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from hydiprep.errors import UsageError

USUAL_ARRAY_SIZE = 1000  # SLURM's default limit, and LSF's


@dataclass(frozen=True)
class Site:
    """What the user says of the cluster."""

    queue: str | None = None
    account: str | None = None
    max_running: int | None = None
    parallel_environment: str = "smp"
    options: Sequence[str] = ()


@dataclass(frozen=True)
class Allocation:
    name: str
    cpus: int
    megabytes: int
    minutes: float
    tasks: int = 0  # of an array

    @property
    def clock_time(self) -> str:
        return "{:02}:{:02}:00".format(*divmod(math.ceil(self.minutes), 60))


class Scheduler(ABC):
    submitter: str
    canceller: str
    marker: str  # of a directive in a script
    task_index: str  # a shell expression, which counts from 0
    queue_option: str
    account_option: str

    def __init__(self, site: Site, folder: Path) -> None:
        """Jobs are submitted from ``folder``, and their output goes there."""
        self.site, self.folder = site, folder

    def directives(self, allocation: Allocation) -> list[str]:
        """Return a script's header. The user's own options come last, and so win."""
        named = (self.queue_option, self.site.queue), (self.account_option, self.site.account)
        options = [
            *self._requests(allocation),
            *(option + shlex.quote(value) for option, value in named if value),
            *self.site.options,
        ]
        if any(re.search(r"[\n\r\\]", option) for option in options):
            raise UsageError(
                f"{self.submitter} cannot take a line break or a backslash in the output path or"
                " an option."
            )
        return [f"{self.marker} {option}" for option in options]

    def array_size(self) -> int:
        """Return how many tasks an array may hold."""
        return USUAL_ARRAY_SIZE

    @property
    def grants_memory(self) -> bool:
        """Whether the user's options ask for memory, which hydiprep then learns in the job."""
        return False

    def require_submitter(self) -> None:
        if not shutil.which(self.submitter):
            raise UsageError(
                f"{self.submitter} is not on the PATH. Run this on a cluster, or pass --dry-run."
            )

    def _ask(self, *command: str, script: str | None = None, harmless: str | None = None) -> str:
        result = subprocess.run(
            command, input=script, cwd=self.folder, capture_output=True, text=True, check=False
        )
        if result.returncode and not (harmless and harmless in result.stderr):
            said = " ".join((result.stderr or result.stdout).split())
            raise UsageError(f"{command[0]} refused: {said}")
        return result.stdout

    def _job_in(self, answer: str, pattern: str) -> str:
        """Find a job's number among whatever else a site makes its submitter print."""
        if not (found := re.findall(pattern, answer, re.MULTILINE)):
            raise UsageError(f"{self.submitter} named no job: {' '.join(answer.split())}")
        return found[-1]

    @abstractmethod
    def _requests(self, allocation: Allocation) -> Iterator[str]: ...

    @abstractmethod
    def submit(self, script: Path, after: Sequence[str]) -> str:
        """Submit a script to run once these jobs have ended, well or not. Return its job."""

    @abstractmethod
    def queued(self) -> set[str]:
        """Return the jobs that wait or run."""


def asks_for_memory(options: str) -> bool:
    """Whether sbatch's options do. It refuses a second kind of request for memory."""
    return bool(re.search(r"(^|\s)--mem(-per-[cg]pu)?[=\s]", options))


class Slurm(Scheduler):
    submitter, canceller, marker = "sbatch", "scancel", "#SBATCH"
    task_index = "$SLURM_ARRAY_TASK_ID"
    queue_option, account_option = "--partition=", "--account="

    @property
    def grants_memory(self) -> bool:
        return asks_for_memory(" ".join(self.site.options))

    def _requests(self, allocation: Allocation) -> Iterator[str]:
        if '"' in str(self.folder):
            raise UsageError("sbatch cannot take a quotation mark in the output path.")
        log = "%A_%a.out" if allocation.tasks else "%j_group.out"
        yield f"--job-name={allocation.name}"
        yield f'--output="{str(self.folder).replace("%", "%%")}/{log}"'
        yield f"--cpus-per-task={allocation.cpus}"
        if not self.grants_memory:
            yield f"--mem={allocation.megabytes}M"
        yield f"--time={math.ceil(allocation.minutes)}"
        if allocation.tasks:
            yield f"--array=0-{allocation.tasks - 1}{_throttle(self.site)}"

    def array_size(self) -> int:
        try:
            settings = self._ask("scontrol", "show", "config")
        except (UsageError, OSError):
            return USUAL_ARRAY_SIZE
        limits = re.findall(r"(?:MaxArraySize\s*= |max_array_tasks=)([1-9]\d*)", settings)
        return min([USUAL_ARRAY_SIZE, *map(int, limits)])

    def submit(self, script: Path, after: Sequence[str]) -> str:
        waits = [f"--dependency=afterany:{':'.join(after)}"] if after else []
        return self._job_in(
            self._ask("sbatch", "--parsable", *waits, str(script)), r"^(\d+)(?:;|$)"
        )

    def queued(self) -> set[str]:
        # Without --all, it leaves out the jobs in hidden partitions.
        return set(self._ask("squeue", "--all", "--noheader", "--format=%F").split())


class GridEngine(Scheduler):
    submitter, canceller, marker = "qsub", "qdel", "#$"
    task_index = "$((SGE_TASK_ID - 1))"
    queue_option, account_option = "-q ", "-A "

    def _requests(self, allocation: Allocation) -> Iterator[str]:
        yield from (f"-N {allocation.name}", "-S /bin/bash", "-V", "-cwd", "-j y")
        if allocation.cpus > 1:
            yield f"-pe {shlex.quote(self.site.parallel_environment)} {allocation.cpus}"
        # Per slot. h_vmem would limit address space, of which compiled kernels map far more.
        yield f"-l mem_free={math.ceil(allocation.megabytes / allocation.cpus)}M"
        yield f"-l h_rt={allocation.clock_time}"
        if allocation.tasks:
            yield f"-t 1-{allocation.tasks}"
            if self.site.max_running:
                yield f"-tc {self.site.max_running}"

    def submit(self, script: Path, after: Sequence[str]) -> str:
        waits = ["-hold_jid", ",".join(after)] if after else []
        return self._job_in(self._ask("qsub", "-terse", *waits, script.name), r"^(\d+)(?:\.|$)")

    def queued(self) -> set[str]:
        return set(re.findall(r"^\s*(\d+)\s", self._ask("qstat", "-u", "*"), re.MULTILINE))


class PBS(Scheduler):
    """PBS Professional and OpenPBS. Torque has other words for arrays."""

    submitter, canceller, marker = "qsub", "qdel", "#PBS"
    task_index = "${PBS_ARRAY_INDEX:-0}"
    queue_option, account_option = "-q ", "-A "

    def _requests(self, allocation: Allocation) -> Iterator[str]:
        yield from (f"-N {allocation.name}", "-S /bin/bash", "-V", "-j oe", "-r y")
        yield f"-l select=1:ncpus={allocation.cpus}:mem={allocation.megabytes}mb"
        yield f"-l walltime={allocation.clock_time}"
        if allocation.tasks > 1:  # it refuses an array of one
            yield f"-J 0-{allocation.tasks - 1}{_throttle(self.site)}"

    def submit(self, script: Path, after: Sequence[str]) -> str:
        waits = ["-W", f"depend=afterany:{':'.join(after)}"] if after else []
        return self._job_in(self._ask("qsub", *waits, script.name), r"^(\d+(?:\[\])?(?:\.\S+)?)$")

    def queued(self) -> set[str]:
        return set(self._ask("qselect").split())


class LSF(Scheduler):
    submitter, canceller, marker = "bsub", "bkill", "#BSUB"
    task_index = "$((LSB_JOBINDEX - 1))"
    queue_option, account_option = "-q ", "-P "

    def _requests(self, allocation: Allocation) -> Iterator[str]:
        tasks = f"[1-{allocation.tasks}]{_throttle(self.site)}" if allocation.tasks else ""
        yield from (f'-J "{allocation.name}{tasks}"', "-o %J_%I.out", f"-n {allocation.cpus}")
        yield f'-R "span[hosts=1] rusage[mem={allocation.megabytes}MB]"'
        # The line above only reserves memory. Without this one, the queue's own limit would apply.
        yield f"-M {allocation.megabytes}MB"
        yield f"-W {math.ceil(allocation.minutes)}"

    def submit(self, script: Path, after: Sequence[str]) -> str:
        waits = ["-w", " && ".join(f"ended({job})" for job in after)] if after else []
        # It reads directives only from a script on its standard input.
        return self._job_in(self._ask("bsub", *waits, script=script.read_text()), r"Job <(\d+)>")

    def queued(self) -> set[str]:
        listed = self._ask("bjobs", "-noheader", "-o", "jobid", harmless="No unfinished job")
        return set(listed.split())


def _throttle(site: Site) -> str:
    return f"%{site.max_running}" if site.max_running else ""


SCHEDULERS: dict[str, type[Scheduler]] = {"slurm": Slurm, "sge": GridEngine, "pbs": PBS, "lsf": LSF}
