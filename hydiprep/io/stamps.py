"""Telling whether a file still has the content that it had, usually without reading it."""

import os
from pathlib import Path
from typing import NamedTuple, Self

from isal import isal_zlib

_GZIP_MAGIC = b"\x1f\x8b"
_END_BYTES = 2**16
_CHUNK_BYTES = 2**22


class Stamp(NamedTuple):
    """A file's size and times, and checksums of its two ends and of all of it."""

    size: int
    modified: int
    changed: int  # Unlike the time of modification, this cannot be set or copied.
    ends: int
    content: int

    @classmethod
    def of(cls, path: Path) -> Self:
        status = path.stat()
        times = status.st_mtime_ns, status.st_ctime_ns
        return cls(status.st_size, *times, _ends_checksum(path), content_checksum(path))

    def matches(self, path: Path) -> bool:
        """Whether a file has this content. Raises `OSError` if it cannot be read."""
        status = path.stat()
        if status.st_size != self.size:
            return False
        if status.st_mtime_ns != self.modified:
            return content_checksum(path) == self.content
        return status.st_ctime_ns == self.changed or _ends_checksum(path) == self.ends

    def looks_like(self, path: Path) -> bool:
        """Whether a file has this size and time, which is all that Nipype's cache compares."""
        status = path.stat()
        return (status.st_size, status.st_mtime_ns) == (self.size, self.modified)


def content_checksum(path: Path) -> int:
    with path.open("rb") as file:
        if file.read(2) == _GZIP_MAGIC:
            return _ends_checksum(path)  # A gzip file ends with the checksum of its content.
        file.seek(0)
        checksum = 0
        while chunk := file.read(_CHUNK_BYTES):
            checksum = isal_zlib.crc32(chunk, checksum)
    return checksum


def _ends_checksum(path: Path) -> int:
    with path.open("rb") as file:
        start = file.read(_END_BYTES)
        file.seek(max(len(start), os.fstat(file.fileno()).st_size - _END_BYTES))
        return isal_zlib.crc32(start + file.read())


def file_length(path: Path) -> int | None:
    """Return what shows that an output was cut short: a table's lines, or another file's bytes."""
    try:
        return path.read_bytes().count(b"\n") if path.suffix == ".tsv" else path.stat().st_size
    except OSError:
        return None
