"""Nipype's SLURM plugin, with a submission that asks for resources and keeps paths whole."""

import re
import shlex
import subprocess
import time
from pathlib import Path
from typing import Any

from nipype import Node
from nipype.pipeline.plugins import SLURMPlugin

from hydiprep.errors import StepError
from hydiprep.execution.cluster.schedulers import asks_for_memory


class RequestingSLURMPlugin(SLURMPlugin):
    """Each job asks for its node's cores and for ``megabytes``, unless the user's options do."""

    def __init__(self, megabytes: int, plugin_args: dict[str, Any]) -> None:
        super().__init__(plugin_args=plugin_args)
        self._megabytes = megabytes

    def _submit_batchtask(self, scriptfile: str, node: Node) -> int:
        command = ["sbatch", "--parsable", *self._options(Path(scriptfile), node), scriptfile]
        for tries_left in range(self._max_tries, -1, -1):
            result = subprocess.run(command, capture_output=True, text=True, check=False)
            if jobs := re.findall(r"^(\d+)(?:;|$)", result.stdout, re.MULTILINE):
                self._pending[int(jobs[-1])] = node.output_dir()
                return int(jobs[-1])
            if tries_left:
                time.sleep(self._retry_timeout)
        raise StepError(f"sbatch refused: {' '.join((result.stderr or result.stdout).split())}")

    def _options(self, script: Path, node: Node) -> list[str]:
        theirs = self._sbatch_args or ""
        # Options on the command line would beat those in the user's template, so look there too.
        stated = " ".join([theirs, *re.findall(r"^#SBATCH(.*)", self._template, re.MULTILINE)])
        ours = [f"--job-name={node.name}"]
        if not re.search(r"(^|\s)(-o|--output)", stated):
            ours.append(f"--output={str(script.parent).replace('%', '%%')}/slurm-%j.out")
        if not re.search(r"(^|\s)(-c|--cpus-per-task)", stated):
            ours.append(f"--cpus-per-task={node.n_procs}")
        if not asks_for_memory(stated):
            ours.append(f"--mem={self._megabytes}M")
        return [*ours, *shlex.split(theirs)]
