"""Finding a subject's T1w or T2w, and the label images that were made on it."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from hydiprep.bids import names, parts, sidecars
from hydiprep.bids.scans import Scan
from hydiprep.bids.supplied import describe_labels
from hydiprep.errors import InputError
from hydiprep.findings import Finding, finding
from hydiprep.io.images import Image
from hydiprep.io.text import read_json
from hydiprep.io.volumes import read_volume

_CONTRASTS = ("T1w", "T2w")
_FREESURFER_IMAGES = ("nu.mgz", "orig.mgz", "T1.mgz", "norm.mgz", "brain.mgz")
_NATIVE_SPACES = (*_CONTRASTS, "ACPC", "anat", "orig")
_ANAT_FOLDERS = ("anat", "ses-*/anat")


@dataclass(frozen=True)
class Anatomy:
    """An anatomical image, the name of its space, and the label images in that space by name."""

    image: Path
    space: str
    labels: dict[str, Path] = field(default_factory=dict)


class _LabelImage(NamedTuple):
    name: str
    path: Path
    beside: list[Path]  # the anatomical images in the same folder


class _Search:
    """The anatomical images that have been found so far, and the warnings about them."""

    def __init__(self) -> None:
        self.anatomies: dict[Path, Anatomy] = {}
        self.warnings: list[Finding] = []

    def first_readable(self, paths: Sequence[Path]) -> Path | None:
        """Return the first usable image, and warn of the unusable ones before it."""
        for path in paths:
            try:
                if path in self.anatomies or read_volume(path)[0].any():
                    return path
                problem = "holds no signal."
            except InputError as error:
                problem = error.problem
            self.warnings.append(finding("anatomy-unusable", file=path.name, problem=problem))
        return None

    def add(self, image: Path) -> Anatomy:
        """Return the entry of an image. A new one gets a name for its space that is still free."""
        if image not in self.anatomies:
            space = "fsnative" if image.suffix == ".mgz" else names.suffix(image)
            if any(anatomy.space == space for anatomy in self.anatomies.values()):
                space += str(len(self.anatomies) + 1)
            self.anatomies[image] = Anatomy(image, space)
        return self.anatomies[image]

    def warn_if_ambiguous(self, labels: Path, image: Path, candidates: list[Path]) -> None:
        """Warn if the labels may as well have been made on an image of another acquisition."""
        others = [path for path in candidates if names.identity(path) != names.identity(image)]
        if others:
            self.warnings.append(
                finding(
                    "labels-image-ambiguous",
                    file=labels.name,
                    image=image.name,
                    other=others[0].name,
                )
            )


def find_anatomies(
    scan: Scan, root: Path, derivatives: Sequence[Path], taken: Collection[str]
) -> tuple[list[Anatomy], list[Finding]]:
    """Return the images to align, the scan's own first, and a warning for each unusable one.

    Labels lie in the space of the anatomical image beside them, which a pipeline may have made from
    several sessions. If there is none, they lie in the space of a raw image; see `_images_under`.
    Labels whose name is already ``taken`` get ``Anat`` added to it.
    """
    entities = names.entities(scan.reference.path)
    subject_dir = root / f"sub-{entities['sub']}"
    session = entities.get("ses")
    search = _Search()
    main_image = search.first_readable(_anatomical_images(subject_dir, session))
    if main_image:
        search.add(main_image)

    used_names = set(taken)
    for name, labels, beside in _label_images(derivatives, entities):
        raw = _anatomical_images(subject_dir, names.entities(labels).get("ses", session))
        candidates = _images_under(labels, beside, raw)
        image = search.first_readable(candidates)
        if image is None:
            search.warnings.append(finding("labels-without-anatomy", file=labels.name))
            continue
        if name in taken:
            name += "Anat"
        if name not in used_names:
            used_names.add(name)
            search.warn_if_ambiguous(labels, image, candidates)
            search.add(image).labels[name] = labels
    return list(search.anatomies.values()), list(dict.fromkeys(search.warnings))


def _images_under(labels: Path, beside: list[Path], raw: list[Path]) -> list[Path]:
    """Return the images on which the labels may have been made, the likeliest first.

    The choice matters, because the head may have moved between two images.
    """
    sidecar = _sidecar(labels)
    references = _stems_named_in(sidecar, "SpatialReference")
    stated = [path for path in (*beside, *raw) if names.stem(path) in references]
    if stated:
        return stated

    images = beside or raw
    space = names.entities(labels).get("space")
    if space in _CONTRASTS:
        # A pipeline's T2w in space-T1w is aligned to its T1w, but a raw T2w is not.
        in_space = [path for path in (*beside, *raw) if _space_of(path) == space]
        preferred = [path for path in in_space if path in images]
        images = preferred or in_space or images

    # Each clue narrows the choice, unless no image fits it. The strongest clue comes first.
    sources = _stems_named_in(sidecar, "Sources") | _stems_named_in(sidecar, "RawSources")
    clues: list[Callable[[Path], bool]] = [
        lambda path: _has_entities_of(path, labels),
        lambda path: names.stem(path) in sources,
        lambda path: _on_one_grid(path, labels),
        lambda path: names.suffix(path) != "T2w",
    ]
    for fits in clues:
        images = [path for path in images if fits(path)] or images
    return images


def _stems_named_in(sidecar: dict[str, Any], key: str) -> set[str]:
    return {names.stem(uri) for uri in sidecars.strings(sidecar, key)}


def _space_of(image: Path) -> str:
    return names.entities(image).get("space", names.suffix(image))


def _has_entities_of(image: Path, labels: Path) -> bool:
    wanted, found = names.entities(labels), names.entities(image)
    return all(found.get(key) == wanted[key] for key in names.RAW_ENTITIES if key in wanted)


def _sidecar(path: Path) -> dict[str, Any]:
    with suppress(InputError, OSError):
        return read_json(names.beside(path, ".json"))
    return {}


def _on_one_grid(first: Path, second: Path) -> bool:
    with suppress(InputError):  # FreeSurfer's images all share a grid, and are not NIfTI
        return Image(first).grid.matches(Image(second).grid)
    return False


def _anatomical_images(subject_dir: Path, session: str | None) -> list[Path]:
    """Return a subject's T1ws and T2ws, the closest session first, and T1ws before T2ws."""
    images = []
    for path in _native_images(subject_dir, "sub-*.nii*"):
        if names.suffix(path) in _CONTRASTS and parts.part_of(path) == "mag":
            images.append(path)
    return sorted(images, key=lambda path: (_remoteness(path, session), names.suffix(path), path))


def _remoteness(path: Path, session: str | None) -> int:
    """Rank a file: 0 if it is of this session, 1 if it is of no session, and 2 if of another."""
    its_session = names.entities(path).get("ses")
    if its_session == session:
        return 0
    return 1 if its_session is None else 2


def _native_images(subject_dir: Path, pattern: str) -> Iterator[Path]:
    """Yield the matching files of a subject's ``anat`` folders that are in a native space."""
    for folder in _ANAT_FOLDERS:
        for path in subject_dir.glob(f"{folder}/{pattern}"):
            if names.entities(path).get("space", "T1w") in _NATIVE_SPACES:
                yield path


def _label_images(roots: Sequence[Path], entities: dict[str, str]) -> Iterator[_LabelImage]:
    """Yield the label images of the subject of a scan, whose entities are given."""
    for root in roots:
        yield from _bids_labels(root / f"sub-{entities['sub']}", entities)
        yield from _freesurfer_labels(root, entities)


def _bids_labels(subject_dir: Path, entities: dict[str, str]) -> Iterator[_LabelImage]:
    paths = [
        *_native_images(subject_dir, "sub-*_dseg.nii*"),
        *_native_images(subject_dir, "sub-*_mask.nii*"),
    ]
    paths.sort(key=lambda path: (_remoteness(path, entities.get("ses")), path))
    for path in paths:
        found = names.entities(path)
        if "space" in entities and found.get("space") == entities["space"]:
            continue  # it is in the scan's own space already, and needs no alignment
        images = _anatomical_images(subject_dir, found.get("ses"))
        beside = [image for image in images if image.parent == path.parent]
        yield _LabelImage(describe_labels(path), path, beside)


def _freesurfer_labels(root: Path, entities: dict[str, str]) -> Iterator[_LabelImage]:
    label, session = entities["sub"], entities.get("ses")
    folders = f"sub-{label}_ses-{session}", f"sub-{label}/ses-{session}", f"sub-{label}", label
    for folder in folders:
        mri = root / folder / "mri"
        path = mri / "aparc+aseg.mgz"
        if path.exists() or path.is_symlink():
            beside = [mri / name for name in _FREESURFER_IMAGES if (mri / name).exists()]
            yield _LabelImage("aparcaseg", path, beside)
