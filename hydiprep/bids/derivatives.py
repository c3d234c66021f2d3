"""The derivative dataset: where a scan's files go, and how they get there."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from hydiprep import __version__
from hydiprep.bids import names
from hydiprep.io.atomic import PARTIAL_SUFFIX, copy_file, write_json, write_text
from hydiprep.io.images import compress
from hydiprep.io.text import read_json

_OUTDATED = ".outdated"
# What the BIDS validator does not know yet.
_IGNORED = (
    "*.html",
    "log",
    "logs",
    "figures",
    "group",
    "*.bval",
    "*.bvec",
    "*_dwimap.*",
    "*_dwiref.*",
    "*_fieldmap.*",
    "*_metrics.json",
    "*_relmat.*",
    "*_streamlines.*",
    "*_timeseries.*",
    "*_xfm.*",
)


def describe_dataset(out_dir: Path, bids_dir: Path, table_suffixes: Iterable[str]) -> None:
    write_json(
        out_dir / "dataset_description.json",
        {
            "Name": "hydiprep: Hybrid Diffusion Imaging",
            "BIDSVersion": "1.10.0",
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "hydiprep", "Version": __version__}],
            "DatasetLinks": {"raw": bids_dir.as_uri()},
        },
    )
    patterns = [*_IGNORED, *(f"*_{suffix}.*" for suffix in table_suffixes)]
    write_text(out_dir / ".bidsignore", "\n".join(patterns) + "\n")


@dataclass(frozen=True)
class ScanFolder:
    """The part of the derivative dataset that belongs to one scan."""

    out_dir: Path
    prefix: str

    @property
    def subject(self) -> str:
        return names.entities(self.prefix)["sub"]

    @property
    def session(self) -> str | None:
        return names.entities(self.prefix).get("ses")

    @property
    def logs(self) -> Path:
        return self.out_dir / f"sub-{self.subject}" / "log"

    @property
    def figures(self) -> Path:
        return self.logs.with_name("figures")

    @property
    def figure_index(self) -> Path:
        return self.figures / f"{self.prefix}_figures.json"

    @property
    def folder(self) -> Path:
        return self.logs.parent / names.join({"ses": self.session}) / "dwi"

    def path(self, name: str) -> Path:
        """Return the file with this ending. One in another space leaves the scan's own out."""
        prefix = names.identity(self.prefix) if name.startswith("space-") else self.prefix
        return self.folder / f"{prefix}_{name}"

    def files(self, folder: Path | None = None) -> list[Path]:
        own = names.identity(self.prefix)
        found = (folder or self.folder).glob(f"sub-{self.subject}_*")
        return sorted(path for path in found if names.identity(path) == own)

    def publish(self, source: Path, sources: Sequence[str]) -> Path:
        """Copy a work file in, whole or not at all. Images are compressed, sidecars completed."""
        target = self.path(source.name)
        if source.suffix == ".nii":
            return compress(source, target.with_suffix(".nii.gz"))
        if source.suffix == ".json":
            sidecar = read_json(source) | {"Sources": list(sources)}
            if (
                sources
                and "space" in names.entities(self.prefix)
                and target.name.startswith(self.prefix)
            ):
                sidecar.setdefault("SpatialReference", sources[0])
            return write_json(target, sidecar)
        return copy_file(source, target)

    def set_aside(self, file_names: Iterable[str], ending: str = _OUTDATED) -> None:
        """Move files out of sight. Outdated ones stay there until the scan next succeeds."""
        for path in (self.folder / name for name in file_names):
            if path.exists():
                (self.logs / "outdated").mkdir(parents=True, exist_ok=True)
                path.replace(self.logs / "outdated" / (path.name + ending))

    def drop_outdated(self) -> None:
        for path in self.files(self.logs / "outdated"):
            if path.suffix == _OUTDATED or (self.folder / path.stem).exists():
                path.unlink()
        with suppress(OSError):
            (self.logs / "outdated").rmdir()


def remove_partial_files(out_dir: Path, subject: str) -> None:
    """Clear what a killed run left half written. Call it only while holding the subject's lock."""
    own = (out_dir / f"sub-{subject}").rglob(f".*{PARTIAL_SUFFIX}")
    for path in [*own, *out_dir.glob(f".sub-{subject}.html.*{PARTIAL_SUFFIX}")]:
        path.unlink()
