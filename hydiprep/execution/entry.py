"""The command, as a function."""

from pathlib import Path
from typing import Any

from hydiprep.execution import environment
from hydiprep.execution.request import Request
from hydiprep.stages.options import check_values


def run(
    bids_dir: Path | str, out_dir: Path | str, analysis_level: str = "participant", **options: Any
) -> int:
    """Do what ``hydiprep BIDS_DIR OUT_DIR LEVEL`` does, and print what it prints.

    Scans run in worker processes, so a script needs no ``__main__`` guard. A run can be resumed by
    the command, and the other way round.

    Parameters
    ----------
    bids_dir, out_dir : path
        The BIDS dataset, and where the derivative dataset goes.
    analysis_level : {"participant", "group"}
    **options
        The command's options, with underscores: ``models=["tensor"]``, ``nprocs=4``,
        ``dry_run=True``. ``mem`` is in MB. ``settings`` may give a `hydiprep.settings.Settings`,
        which the other options override.

    Returns
    -------
    int
        The exit status: 0 if every scan finished, and 1 if one failed.

    Raises
    ------
    UsageError, InputError
        Where the command would exit with 2.
    """
    places = {"bids_dir": bids_dir, "out_dir": out_dir, "analysis_level": analysis_level}
    request = Request.from_options(options | places)
    check_values(request.settings)
    dataset = request.open_dataset()
    # The levels are imported late, so that a mistake is reported before NumPy has loaded.
    with environment.restored():
        if analysis_level == "group":
            if request.voxelwise and not request.dry_run:
                environment.place_caches(request.work_dir)
            from hydiprep.execution.group import run_group

            return run_group(request, dataset)
        from hydiprep.execution.participant import run_participants

        return run_participants(request, dataset)
