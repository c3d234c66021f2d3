"""Starting hydiprep in a job: in this Python, or in a container."""

import re
import shlex
import sys
from dataclasses import dataclass
from pathlib import Path

from hydiprep.errors import UsageError
from hydiprep.execution.request import Request

RUNTIMES = ("apptainer", "singularity", "docker", "podman")


@dataclass(frozen=True)
class Container:
    image: str
    runtime: str = "apptainer"

    @property
    def stamp(self) -> str:
        """Its name, with the size and time of its file if it is one."""
        if not (path := Path(self.image)).is_file():
            return self.image
        return f"{path.resolve()} {path.stat().st_size} {path.stat().st_mtime}"


def launcher(request: Request, container: Container | None) -> str:
    """Return the shell words that start hydiprep. In a container, folders keep their own paths."""
    if not container:
        return shlex.join([sys.executable, "-m", "hydiprep"])
    settings, image, runtime = request.settings, container.image, container.runtime
    files = [request.bids_filter_file, settings.template, request.use_plugin, *settings.atlas]
    files += [request.harmonisation, request.decisions, *settings.option_files]
    read = [request.bids_dir, *settings.derivatives, *(path.parent for path in files if path)]
    modes = dict.fromkeys(read, ":ro") | dict.fromkeys(written_folders(request), "")
    if odd := [path for path in modes if re.search("[,:]", str(path))]:
        raise UsageError(f"{odd[0]} holds a comma or a colon, so it cannot be mounted. Rename it.")
    mounts = [f"{path}:{path}{mode}" for path, mode in sorted(modes.items())]
    if runtime in ("apptainer", "singularity"):
        image = str(Path(image).resolve()) if Path(image).exists() else image
        binds = (f"--bind={mount}" for mount in mounts)
        return shlex.join([runtime, "run", "--cleanenv", *binds, image])
    user = '--user "$(id -u):$(id -g)"' if runtime == "docker" else "--userns=keep-id"
    volumes = shlex.join([*(f"--volume={mount}" for mount in mounts), image])
    return f"{runtime} run --rm --network=none {user} {volumes}"


def written_folders(request: Request) -> list[Path]:
    work = [] if request.work_dir.parent == request.out_dir else [request.work_dir]
    return [path for path in (request.out_dir, *work, request.bids_database_dir) if path]
