"""Which code is running. Results of other code are not current, whatever its version says."""

import hashlib
import inspect
import os
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from hydiprep import __version__


@cache
def code_digest() -> str:
    """Return a hash of the version and of the package's code and data, wherever it is installed."""
    root, digest = Path(__file__).parent, hashlib.sha256(__version__.encode())
    paths = (
        Path(folder, name)
        for folder, _, files in os.walk(root, followlinks=True)
        for name in files
        if name.endswith((".py", ".tsv", ".toml"))
    )
    for path in sorted(paths):
        digest.update(path.relative_to(root).as_posix().encode() + b"\0" + path.read_bytes())
    return digest.hexdigest()[:16]


def source_digest(*things: Any) -> str:
    """Return a hash of the files that define these classes and functions, but for our own."""
    digest = hashlib.sha256()
    for thing in things:
        if not getattr(thing, "__module__", "").startswith(("hydiprep.", "nipype.")):
            with suppress(TypeError, OSError):  # built in, or typed at a prompt
                digest.update(Path(inspect.getfile(thing)).read_bytes())
    return digest.hexdigest()[:16]
