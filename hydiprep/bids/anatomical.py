"""A subject's T1w or T2w, and the labels that were made on it."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydiprep.bids import names, parts, sidecars
from hydiprep.bids.scans import Scan
from hydiprep.bids.supplied import describe_labels
from hydiprep.errors import InputError
from hydiprep.findings import (
    Finding,
    finding,
)
from hydiprep.io.images import Image
from hydiprep.io.text import read_json
from hydiprep.io.volumes import read_volume

_CONTRASTS = ("T1w", "T2w")
_FREESURFER_IMAGES = ("nu.mgz", "orig.mgz", "T1.mgz", "norm.mgz", "brain.mgz")


@dataclass(frozen=True)
class Anatomy:
    """An anatomical image, the name of its space, and the label images in that space by name."""

    image: Path
    space: str
    labels: dict[str, Path] = field(default_factory=dict)


def find_anatomies(
    scan: Scan, root: Path, derivatives: Sequence[Path], taken: Collection[str]
) -> tuple[list[Anatomy], list[Finding]]:
    """Return the images to align, the scan's own first, and a warning for each that is unusable.

    Labels lie in the space of the anatomical image beside them, which a pipeline may have made from
    several sessions. Without one, they lie in that of a raw image; see `_images_under`.
    """
    own, warnings = names.entities(scan.reference.path), []
    found: dict[Path, Anatomy] = {}

    def first_readable(paths: Sequence[Path]) -> Path | None:
        for path in paths:
            try:
                if path in found or read_volume(path)[0].any():
                    return path
                raise InputError(path, "holds no signal.")
            except InputError as error:
                warnings.append(finding("anatomy-unusable", file=path.name, problem=error.problem))
        return None

    def add(image: Path, space: str) -> Anatomy:
        spaces = [anatomy.space for anatomy in found.values()]
        unique = space if space not in spaces else f"{space}{len(found) + 1}"
        return found.setdefault(image, Anatomy(image, unique))

    raw = _anatomical_images(root / f"sub-{own['sub']}", own.get("ses"))
    if main := first_readable(raw):
        add(main, names.suffix(main))
    used = set(taken)
    for name, path, beside in _labels(derivatives, own):
        session = names.entities(path).get("ses", own.get("ses"))
        images = _images_under(
            path, beside, _anatomical_images(root / f"sub-{own['sub']}", session)
        )
        image = first_readable(images)
        if image is None:
            warnings.append(finding("labels-without-anatomy", file=path.name))
        elif (name := f"{name}Anat" if name in taken else name) not in used:
            used.add(name)
            if rivals := [own for own in images if names.identity(own) != names.identity(image)]:
                warnings.append(
                    finding(
                        "labels-image-ambiguous",
                        file=path.name,
                        image=image.name,
                        other=rivals[0].name,
                    )
                )
            add(image, "fsnative" if image.suffix == ".mgz" else names.suffix(image)).labels[
                name
            ] = path
    return list(found.values()), list(dict.fromkeys(warnings))


def _images_under(labels: Path, beside: list[Path], raw: list[Path]) -> list[Path]:
    """Return the images on which labels may have been made. The head may have moved between two."""
    own, sidecar = names.entities(labels), _sidecar(labels)

    def named_in(*keys: str) -> Callable[[Path], bool]:
        stems = {names.stem(uri) for key in keys for uri in sidecars.strings(sidecar, key)}
        return lambda path: names.stem(path) in stems

    def shares_entities(path: Path) -> bool:
        theirs = names.entities(path)
        return all(theirs.get(key) == own[key] for key in names.RAW_ENTITIES if key in own)

    if stated := list(filter(named_in("SpatialReference"), [*beside, *raw])):
        return stated
    images = beside or raw
    if (space := own.get("space")) in _CONTRASTS:
        # A pipeline's T2w in space-T1w lies on its T1w, and a raw one does not.
        in_space = (
            p for p in (*beside, *raw) if names.entities(p).get("space", names.suffix(p)) == space
        )
        found = list(in_space)
        images = [path for path in found if path in images] or found or images
    clues = (
        shares_entities,
        named_in("Sources", "RawSources"),
        lambda path: _on_one_grid(path, labels),
        lambda path: names.suffix(path) != "T2w",
    )
    for clue in clues:
        images = list(filter(clue, images)) or images
    return images


def _sidecar(path: Path) -> dict[str, Any]:
    with suppress(InputError, OSError):
        return read_json(names.beside(path, ".json"))
    return {}


def _on_one_grid(first: Path, second: Path) -> bool:
    with suppress(InputError):  # FreeSurfer's images all share a grid, and are not NIfTI
        return Image(first).grid.matches(Image(second).grid)
    return False


def _anatomical_images(subject: Path, session: str | None) -> list[Path]:
    """Return T1ws and T2ws: those of the session, or of no session, before those of another."""
    paths = (p for depth in ("", "ses-*/") for p in subject.glob(f"{depth}anat/sub-*.nii*"))
    usable = [
        path
        for path in paths
        if names.suffix(path) in _CONTRASTS and parts.part_of(path) == "mag" and _is_native(path)
    ]
    return sorted(usable, key=lambda p: (_remoteness(p, session), names.suffix(p), p))


def _remoteness(path: Path, session: str | None) -> int:
    own = names.entities(path).get("ses")
    return 0 if own == session else 1 if own is None else 2


def _is_native(path: Path) -> bool:
    return names.entities(path).get("space", "T1w") in (*_CONTRASTS, "ACPC", "anat", "orig")


def _labels(roots: Sequence[Path], own: dict[str, str]) -> Iterator[tuple[str, Path, list[Path]]]:
    """Yield the name and the path of each label image, and the anatomical images beside it."""
    subject, session = f"sub-{own['sub']}", own.get("ses")
    for root in roots:
        patterns = (
            f"{depth}anat/sub-*_{s}.nii*" for depth in ("", "ses-*/") for s in ("dseg", "mask")
        )
        paths = [p for pattern in patterns for p in (root / subject).glob(pattern) if _is_native(p)]
        for path in sorted(paths, key=lambda p: (_remoteness(p, session), p)):
            if "space" in own and names.entities(path).get("space") == own["space"]:
                continue  # it is in the scan's own space already
            images = _anatomical_images(root / subject, names.entities(path).get("ses"))
            yield describe_labels(path), path, [own for own in images if own.parent == path.parent]
        folders = (f"{subject}_ses-{session}", f"{subject}/ses-{session}", subject, own["sub"])
        for mri in (root / folder / "mri" for folder in folders):
            if (path := mri / "aparc+aseg.mgz").exists() or path.is_symlink():
                yield "aparcaseg", path, [mri / n for n in _FREESURFER_IMAGES if (mri / n).exists()]
