"""Checking which folders may be written to."""

from collections.abc import Mapping
from pathlib import Path

from hydiprep.errors import InputError, UsageError
from hydiprep.io.text import read_json
from hydiprep.settings import Settings


def absolute(path: Path | str) -> Path:
    """Return an absolute path.

    A link to a file is not followed, because the file's BIDS name and its sidecars matter.
    """
    given = Path(path).expanduser()
    if given.is_dir() or not given.exists():
        return given.resolve()
    return given.parent.resolve() / given.name


def check_folders(bids_dir: Path, written: Mapping[str, Path | None], settings: Settings) -> None:
    """Refuse to write into an input, or over another program's results.

    ``written`` holds ``out_dir`` and any other folder, each under the name that messages give it.
    """
    for what, folder in written.items():
        if folder is None:
            continue
        is_under_derivatives = bids_dir / "derivatives" in folder.parents
        if folder.is_relative_to(bids_dir) and not is_under_derivatives:
            raise UsageError(
                f"{what} {folder} is, or is in, the input dataset, which is never written to."
                f" Choose a folder outside it, or such as {bids_dir / 'derivatives' / 'hydiprep'}."
            )
        if folder.exists() and not folder.is_dir():
            raise UsageError(f"{what} {folder} is a file. Give a folder.")
    out_dir = written["out_dir"]
    assert out_dir
    if out_dir in settings.derivatives:
        raise UsageError(
            "--derivatives is the output folder, whose files get replaced. Keep them apart."
        )
    description = out_dir / "dataset_description.json"
    if description.exists() and "hydiprep" not in str(read_json(description).get("GeneratedBy")):
        raise InputError(
            description,
            "describes a dataset that hydiprep did not make. Choose another output folder.",
        )
