"""How a stage says what it needs and what it gives."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from hydiprep.findings import Finding
from hydiprep.options import Option
from hydiprep.settings import Settings

if TYPE_CHECKING:
    from hydiprep.bids.records import Record
    from hydiprep.bids.sidecar_reader import FinishedScan
    from hydiprep.planning import Plan

Port = tuple[str, str]  # a task, and the name of one of its outputs
Needs = Mapping[str, Port | list[Port]]  # for each input of a task, the outputs that it takes
Part = Literal["summary", "data", "maps", "anatomy", "tables"]  # those of the report, in order

_SERIES_FILES = ("dwi_file", "bval_file", "bvec_file", "mask_file", "metadata_file")
# Among a comparison's segmentations, this stands for the voxel-wise tests.
SKELETON = "the skeleton"
SERIES: dict[str, Port] = {name: ("preproc", name) for name in _SERIES_FILES}
MASK: dict[str, Port] = {"mask_file": ("preproc", "mask_file")}
NOISE: dict[str, Port] = {"noise_file": ("preproc", "noise_file")}


@dataclass(frozen=True)
class Step:
    """A line of a scan's plan."""

    name: str
    title: str
    skipped: str | None = None  # the reason
    notes: tuple[str, ...] = ()
    partly: str | None = None  # what it leaves undone, which is among the notes too
    findings: tuple[Finding, ...] = ()  # what follows for the results

    def stored(self) -> dict[str, Any]:
        """Return the step as a record holds it. The record lists the findings by themselves."""
        return {key: value for key, value in asdict(self).items() if key != "findings"}


@dataclass(frozen=True)
class Task:
    """A piece of work that has a fingerprint of its own, and so is reused or redone as a whole.

    Attributes
    ----------
    name : str
    needs : mapping
        For an input, the output of an earlier task that it takes, or a list of them.
    inputs : mapping
        The values of other inputs. One that is None stays unset.
    may_take : mapping
        Like ``needs``, but only for those inputs that the interface has.
    maps : tuple of str
        Its outputs that are scalar maps. They go into the tables and into other spaces.
    """

    name: str
    needs: Needs = field(default_factory=dict)
    inputs: Mapping[str, Any] = field(default_factory=dict)
    may_take: Needs = field(default_factory=dict)
    maps: tuple[str, ...] = ()


@dataclass
class Upstream:
    """What the tasks of the earlier stages offer."""

    maps: list[Port] = field(default_factory=list)
    labelling: dict[str, list[str]] = field(default_factory=dict)  # the tasks of each such stage

    def label_images(self, *stages: str) -> dict[str, list[Port]]:
        """Return the needs of a task that reads the label images of these stages, or of all."""
        tasks = [
            task for stage in stages or self.labelling for task in self.labelling.get(stage, ())
        ]
        return {
            "dseg_files": [(task, "dseg_file") for task in tasks],
            "labels_files": [(task, "labels_file") for task in tasks],
        }


@dataclass(frozen=True)
class Table:
    """The files of a stage whose names end in ``_SUFFIX.tsv``. The group level gathers them.

    With a ``title``, the report shows them as they are. Without, a `Section` may draw them.
    """

    suffix: str
    description: str
    title: str | None = None


@dataclass(frozen=True)
class Section:
    """A section of the report.

    ``draw`` names a function in `hydiprep.report`, as ``module:function``. That takes the scan's
    results and yields panels.
    """

    part: Part
    title: str
    draw: str


@dataclass(frozen=True)
class Comparison:
    """A column of ``group/protocols.tsv``: something in which a cohort's scans should be alike.

    Attributes
    ----------
    column : str
    value : callable
        Takes a scan's record and its quality figures. None means that it does not apply.
    affects : str
        What does not compare if scans differ. ``{least}`` stands for the lowest value.
    tolerance : float, optional
        The relative difference that matters. By default any difference does.
    alike : {"cohort", "site"}, optional
        Where scans must be alike in it to be pooled. A difference between sites can be left to the
        tests' term for the site. By default, scans that differ are pooled, and a test says so if
        the difference goes with its column.
    models, segmentations : tuple of str
        The results that it affects. If neither is given, it affects all.
    is_of_the_site : bool
        Sites are expected to differ in it, so only a difference within a site is reported.
    """

    column: str
    value: Callable[[Record, Mapping[str, Any]], Any]
    affects: str
    tolerance: float | None = None
    alike: Literal["cohort", "site"] | None = None
    models: tuple[str, ...] = ()
    segmentations: tuple[str, ...] = ()
    is_of_the_site: bool = False

    def covers(self, model: str | None, segmentation: str | None) -> bool:
        """Whether it affects a model's results in a segmentation. None stands for none at all."""
        if not (self.models or self.segmentations):
            return True
        return model in self.models or segmentation in self.segmentations


@dataclass(frozen=True, kw_only=True)
class Stage:
    """All that the rest of hydiprep knows of a stage.

    Each callable that takes a plan gets it with the steps of the earlier stages only.

    Attributes
    ----------
    name, title : str
        Of its step in the plan.
    work : str
        Its Nipype interface, as ``module:Class``. Or a ``module:function`` that takes the plan and
        a task, and returns a node or a workflow.
    tasks : callable
        Takes the plan and the `Upstream`, and yields each `Task`. It is called if the stage runs.
    needs : tuple of str
        The steps without which it is skipped.
    options : tuple of Option
        They become flags. If scans of a cohort differ in one, the group level says so.
    check_settings : callable, optional
        Raises an error for settings that are wrong for every scan.
    ignorable : bool
        Whether ``--ignore NAME`` leaves it out.
    wanted : callable, optional
        Takes the plan. If it returns False, the plan does not mention the stage.
    reason_to_skip, notes : callable, optional
        Each takes the plan. They return why the scan cannot support the stage, and remarks on it.
    steps : callable, optional
        For a stage of several steps, in place of those three. It takes the plan and yields steps.
    gives_labels : bool
        Each task gives a ``dseg_file`` and a ``labels_file``, and so gets a table of regions.
    tables : tuple of Table
    methods : str or callable
        Its sentence in the methods text, where ``{name}`` is the value of an option. Or a function
        that takes the `FinishedScan` and yields sentences.
    sections : tuple of Section
    facts : callable, optional
        Takes the `FinishedScan`, and returns what only the data could settle, for the record's
        ``protocol``.
    comparisons : tuple of Comparison
    further_comparisons : callable, optional
        Takes a cohort's records, and yields comparisons that depend on them, such as one per atlas.
    """

    name: str
    title: str
    work: str
    tasks: Callable[[Plan, Upstream], Iterable[Task]]
    needs: tuple[str, ...] = ()
    options: tuple[Option, ...] = ()
    check_settings: Callable[[Settings], None] | None = None
    ignorable: bool = False
    wanted: Callable[[Plan], bool] | None = None
    reason_to_skip: Callable[[Plan], str | None] | None = None
    notes: Callable[[Plan], Iterable[str]] | None = None
    steps: Callable[[Plan], Iterable[Step]] | None = None
    gives_labels: bool = False
    tables: tuple[Table, ...] = ()
    methods: str | Callable[[FinishedScan], Iterable[str]] = ""
    sections: tuple[Section, ...] = ()
    facts: Callable[[FinishedScan], Mapping[str, Any]] | None = None
    comparisons: tuple[Comparison, ...] = ()
    further_comparisons: Callable[[Sequence[Record]], Iterable[Comparison]] | None = None

    def plan_steps(self, plan: Plan) -> list[Step]:
        """Return its lines of the plan."""
        if self.steps:
            return list(self.steps(plan))
        if self.wanted and not self.wanted(plan):
            return []
        notes = tuple(self.notes(plan)) if self.notes else ()
        return [Step(self.name, self.title, self._why_skipped(plan), notes)]

    def _why_skipped(self, plan: Plan) -> str | None:
        if self.ignorable and plan.settings.ignores(self.name):
            return "--ignore"
        for name in self.needs:
            if not plan.runs(name):
                reason = next((own.skipped for own in plan.steps if own.name == name), None)
                return f"it needs the step {name} ({reason or 'not asked for'})"
        return self.reason_to_skip(plan) if self.reason_to_skip else None

    def is_active(self, runs: Callable[[str], bool]) -> bool:
        """Whether it has work to do. ``runs`` tells that of a step, by its name."""
        return bool(self.steps) or runs(self.name)

    def sentences(self, scan: FinishedScan) -> list[str]:
        """Return its part of the methods text."""
        if not (self.methods and self.is_active(scan.record.ran)):
            return []
        if callable(self.methods):
            return list(self.methods(scan))
        values = scan.record.settings | scan.record.protocol["options"].get(self.name, {})
        return [self.methods.format(**values)]
