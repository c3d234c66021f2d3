"""Planning a dataset. A fault in one scan's files fails that scan alone."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from hydiprep.acquisition.gradient_files import read_columns
from hydiprep.acquisition.gradients import B0_THRESHOLD
from hydiprep.acquisition.low_shells import threshold_below_shell
from hydiprep.bids import names, sidecars
from hydiprep.bids.dataset import Dataset, is_preprocessed, listing
from hydiprep.bids.fieldmaps import Fieldmaps
from hydiprep.bids.participants import Participants
from hydiprep.bids.records import Record
from hydiprep.bids.runs import Run, read_runs
from hydiprep.bids.scans import Scan, group_runs
from hydiprep.decisions import Decisions
from hydiprep.errors import InputError, UsageError, explain
from hydiprep.findings import Finding, finding
from hydiprep.io.images import Image
from hydiprep.models import MODELS
from hydiprep.planning import unused
from hydiprep.planning.dropping import Dropping
from hydiprep.planning.plan import Plan
from hydiprep.planning.scan_planning import plan_scan
from hydiprep.preproc.motion import estimation as motion
from hydiprep.settings import Settings
from hydiprep.stages import all_stages
from hydiprep.stages.options import check_values


@dataclass
class Survey:
    """What `plan_dataset` found.

    Attributes
    ----------
    plans : list of Plan
        The scans that can run.
    failures : list of Record
        Those that cannot, each with its ``prefix`` and its ``error``.
    notices : list of str
        Files that were not used, and models that could not be loaded. Each has a ``code``.
    refused : list of Record
        Folders of subjects or sessions that have no valid label. Nothing is written for them.
    excluded : list of Record
        The scans that a decision excludes.
    """

    plans: list[Plan] = field(default_factory=list)
    failures: list[Record] = field(default_factory=list)
    notices: list[Finding] = field(default_factory=list)
    refused: list[Record] = field(default_factory=list)
    excluded: list[Record] = field(default_factory=list)


def plan_dataset(
    bids_dir: Path | str,
    settings: Settings | None = None,
    subjects: Sequence[str] = (),
    *,
    decisions: Path | str | None = None,
) -> Survey:
    """Decide what will run on each scan of a dataset, as ``--dry-run`` does.

    Parameters
    ----------
    bids_dir : path
    settings : Settings, optional
    subjects : sequence of str
        Their labels. By default, all.
    decisions : path, optional
        A file of decisions, as ``--decisions`` takes it.

    Returns
    -------
    Survey

    Raises
    ------
    UsageError
        If no scan is selected, or none can run with these settings.
    """
    dataset = Dataset(Path(bids_dir).resolve())
    rows = Decisions.read(Path(decisions) if decisions else None, dataset.root)
    return survey(dataset, settings or Settings(), subjects, rows)


def survey(
    dataset: Dataset,
    settings: Settings,
    subjects: Sequence[str],
    decisions: Decisions | None = None,
    verify: bool = True,
) -> Survey:
    """Without ``verify``, images are not read through, so a truncated one is found only later."""
    decisions = decisions or Decisions()
    check_values(settings)
    for stage in all_stages():
        if stage.check_settings:
            stage.check_settings(settings)
    if dataset.is_derivative:
        settings = replace(settings, preprocessed=True)
    surveyor = _Surveyor(dataset, settings, decisions, verify)
    for subject in dataset.subjects(subjects):
        surveyor.visit(subject)
    result = surveyor.result
    result.notices += [
        finding("plugin-not-loaded", message=why) for why in MODELS.failures.values()
    ]
    planned = [plan.outline for plan in result.plans]
    decisions.require_matches([*planned, *result.failures, *result.excluded], dataset.root)
    if result.excluded:
        return result
    if result.refused and not (result.plans or result.failures):
        raise UsageError(str(result.refused[0].error))
    if not result.plans and not result.failures:
        there = (
            f"There are: {listing(surveyor.passed_over)}."
            if surveyor.passed_over
            else "There is no sub-*/[ses-*/]dwi/*_dwi.nii[.gz]."
        )
        not_used = [notice for notice in result.notices if notice.code == "file-not-used"]
        said = "".join(f" {notice}" for notice in not_used[:5])
        raise UsageError(
            f"no diffusion scan in {dataset.root} matches the selection. {there}{said}"
        )
    if not result.plans and surveyor.n_refused == len(result.failures):
        raise UsageError(f"{result.failures[0].prefix}: {result.failures[0].error}")
    return result


class _Surveyor:
    def __init__(
        self, dataset: Dataset, settings: Settings, decisions: Decisions, verify: bool
    ) -> None:
        self._decisions = decisions
        self._dataset, self._settings, self._verify = dataset, settings, verify
        self.result = Survey()
        self.passed_over: list[str] = []
        self.n_refused = 0  # scans that failed for the options, not for their files
        self._participants: Participants | None = None
        try:
            self._participants = Participants(dataset.root)
        except InputError as error:
            if not settings.species:
                cure = "It is read for the species and the age; or give --species."
                raise UsageError(f"{error} {cure}") from None

    def visit(self, subject: str) -> None:
        folder = self._dataset.root / f"sub-{subject}"
        if self._refuses(folder):
            return None
        sessions = sorted(folder.glob("ses-*/"))
        misnamed = list(filter(self._refuses, sessions))
        try:
            images = self._dataset.images(subject)
        except OSError as error:
            return self._fail(f"sub-{subject}", [], error)
        images = [path for path in images if path.parent.parent not in misnamed]
        series = self._dataset.select(images, "dwi")
        self.passed_over += [path.name for path in images if names.suffix(path) == "dwi"]
        self.result.notices += self._dataset.misnamed(series)
        self.result.notices += unused.unused_series(self._dataset, subject, images)
        for place in sessions or [folder]:
            has_scan = any(place in path.parents and path.parent.name == "dwi" for path in images)
            if not has_scan and place not in misnamed:
                self.result.notices.append(
                    finding("no-diffusion-scan", folder=place.relative_to(self._dataset.root))
                )
        fmaps = self._dataset.select(images, "fmap")
        offered = [*fmaps, *(path for path in images if names.suffix(path) == "sbref")]
        visits = [
            self._visit_session([path for path in series if path.parent.parent == session], offered)
            for session in dict.fromkeys(path.parent.parent for path in series)
        ]
        self.result.notices += unused.unused_fieldmaps(fmaps, visits)
        return None

    def _refuses(self, folder: Path) -> bool:
        problem = names.folder_problem(folder.name)
        if problem:
            name = folder.relative_to(self._dataset.root).as_posix()
            self.result.refused.append(Record(name, "failed", problem))
        return bool(problem)

    def _visit_session(self, images: list[Path], fmaps: list[Path]) -> unused.Visit:
        root, settings = self._dataset.root, self._with_low_shell(images)
        runs, broken = self._read(images, settings)
        scans, fieldmaps = self._group(runs, fmaps, settings)
        dropping = Dropping(scans, self._decisions, root)
        if dropping.is_needed:
            scans, fieldmaps = self._group(dropping.left_of(runs), fmaps, settings)
            scans = list(map(dropping.renamed, scans))
        left_out = [
            finding("run-unreadable", file=path.name)
            for path in broken
            if not self._decisions.ruling(
                self._outline(names.prefix(_entities_by_folder(path, root)), [path])
            ).is_excluded
        ]
        plans = []
        for scan in scans:
            if not scan.gradients.clusters and len(scans) > 1:
                self.result.notices.append(finding("only-b0-volumes", scan=scan.prefix))
                continue
            if self._is_excluded(
                self._outline(scan.prefix, [run.path for run in scan.runs], scan.dropped)
            ):
                continue
            try:
                own_settings = _settings_for(scan.runs, settings)
                scan = self._note_threshold(scan, settings)
                plans.append(
                    plan_scan(
                        scan, own_settings, self._dataset, fieldmaps, self._participants, left_out
                    )
                )
            except Exception as error:
                self._fail(scan.prefix, [run.path for run in scan.runs], error, scan.dropped)
        self.result.plans += plans
        for path, cause in broken.items():
            own = _entities_by_folder(path, root)
            if any(
                names.identity(scan.prefix) == names.identity(names.prefix(own)) for scan in scans
            ):
                own["acq"] = own.get("acq", "") + "unread"
            self._fail(names.prefix(own), [path], cause)
        return fieldmaps, plans

    def _read(
        self, images: list[Path], settings: Settings
    ) -> tuple[list[Run], dict[Path, Exception]]:
        """Return the runs, and the error of each image that cannot be read."""
        runs: list[Run] = []
        broken: dict[Path, Exception] = {}
        for path in images:
            try:
                _require_own_folder(path, self._dataset.root)
                own_runs = list(read_runs(path, self._dataset.root, settings, self._verify))
            except Exception as error:
                broken[path] = error
                continue
            runs += own_runs
            if not own_runs:
                reason = "its ImageType says that it is a map made by the scanner"
                self.result.notices.append(unused.notice(path, reason))
        return runs, broken

    def _group(
        self, runs: list[Run], fmaps: list[Path], settings: Settings
    ) -> tuple[list[Scan], Fieldmaps]:
        fieldmaps = Fieldmaps(runs, fmaps, self._dataset.root, settings.b0_threshold)

        def can_unwarp(group: Sequence[Run]) -> bool:
            thin = motion.unmet_requirement(
                group[0].grid.shape, sum(len(run.volumes) for run in group)
            )
            ignored = _settings_for(group, settings).ignores("fieldmaps")
            return not (ignored or thin or isinstance(fieldmaps.sources(group), str))

        return group_runs(runs, settings.separate_all_dwis, can_unwarp), fieldmaps

    def _outline(
        self, prefix: str, paths: list[Path], dropped: dict[str, str] | None = None
    ) -> Record:
        sources = [path.relative_to(self._dataset.root).as_posix() for path in paths]
        return Record(prefix, sources=sources, dropped=dropped or {})

    def _is_excluded(self, scan: Record) -> bool:
        """If a decision excludes the scan, note that and return True."""
        is_excluded = self._decisions.ruling(scan).is_excluded
        if is_excluded:
            error = finding("scan-excluded")
            self.result.excluded.append(replace(scan, status="failed", error=error))
        return is_excluded

    def _fail(
        self,
        prefix: str,
        paths: list[Path],
        error: Exception,
        dropped: dict[str, str] | None = None,
    ) -> None:
        scan = self._outline(prefix, paths, dropped)
        if not self._is_excluded(scan):
            self.result.failures.append(replace(scan, status="failed", error=explain(error)))
            self.n_refused += isinstance(error, UsageError)

    def _with_low_shell(self, images: list[Path]) -> Settings:
        """Lower the default b0 threshold, if a table of the session has a true shell under it."""
        thresholds = [self._settings.b0_threshold]
        for path in images if thresholds == [B0_THRESHOLD] else ():
            with suppress(InputError, OSError):  # reading the run will report it
                table = read_columns(
                    *sidecars.gradient_files(path, self._dataset.root), Image(path).n_volumes
                )
                thresholds.append(threshold_below_shell(*table) or B0_THRESHOLD)
        return replace(self._settings, b0_threshold=min(thresholds))

    def _note_threshold(self, scan: Scan, settings: Settings) -> Scan:
        if settings.b0_threshold == self._settings.b0_threshold:
            return scan
        note = (
            f"--b0-threshold was lowered to {settings.b0_threshold:g}, to keep a shell under"
            f" b = {B0_THRESHOLD:g}"
        )
        return replace(scan, notes=(*scan.notes, note))


def _settings_for(runs: Sequence[Run], settings: Settings) -> Settings:
    return replace(settings, preprocessed=True) if is_preprocessed(runs[0].path) else settings


def _entities_by_folder(path: Path, root: Path) -> dict[str, str]:
    folders = names.entities("_".join(path.parent.relative_to(root).parts))
    return names.entities(path) | {"ses": ""} | folders


def _require_own_folder(path: Path, root: Path) -> None:
    """A file copied from another subject or session would overwrite that one's results."""
    if names.identity(path) != names.identity(names.prefix(_entities_by_folder(path, root))):
        raise InputError(
            path, "is named for another subject or session than its folder. Rename it."
        )
