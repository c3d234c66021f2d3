"""The plan of one scan."""

import hashlib
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hydiprep.anatomy.labels.naming import find_label_table
from hydiprep.bids import aspects, sidecars
from hydiprep.bids.anatomical import Anatomy
from hydiprep.bids.blips import Blip
from hydiprep.bids.fieldmaps import FieldSource
from hydiprep.bids.provenance import RawData
from hydiprep.bids.records import Record, load_record
from hydiprep.bids.scans import Scan
from hydiprep.build import code_digest
from hydiprep.checks.ranges import Subject
from hydiprep.findings import Finding, by_severity
from hydiprep.models import MODELS
from hydiprep.settings import Settings
from hydiprep.stages import all_stages
from hydiprep.stages.spec import Port, Step

_BASE_MEMORY = 900 * 2**20  # the libraries, the template and the report
_SERIES_COPIES, _COMPLEX_COPIES = 2.3, 3.3


@dataclass(frozen=True, eq=False)
class Plan:
    """All that a scan's workflow is built from. `plan_dataset` makes it.

    Attributes
    ----------
    scan : Scan
        Its runs, their gradients and the start of its files' names.
    settings : Settings
    root : Path
        The BIDS dataset.
    steps : tuple of Step
        Each with a ``name``, and with the reason under ``skipped`` if it will not run.
    warnings : tuple of str
    mask_file, noise_file : Path or None
        Those supplied in ``--derivatives``; and ``label_images`` likewise, by name.
    segmenter : {"hmrf", "fast"}
    subject : {"human", "infant", "animal", "object"}
    fields : tuple of FieldSource
        What the distortion is estimated from. ``blips`` is the first pair of b0s among them.
    anatomies : tuple of Anatomy
        The T1w or T2w images, with their label images.
    species : str or None
    why_no_field : str or None
        Why ``fields`` is empty.
    """

    scan: Scan
    settings: Settings
    root: Path
    steps: tuple[Step, ...]
    warnings: tuple[Finding, ...] = ()
    blips: tuple[Blip, Blip] | None = None
    mask_file: Path | None = None
    label_images: dict[str, Path] = field(default_factory=dict)
    segmenter: str = "hmrf"
    noise_file: Path | None = None
    subject: Subject = "human"
    fields: tuple[FieldSource, ...] = ()
    anatomies: tuple[Anatomy, ...] = ()
    species: str | None = None
    why_no_field: str | None = None

    @property
    def prefix(self) -> str:
        return self.scan.prefix

    @property
    def _on_anatomy(self) -> list[Path]:
        return [path for anatomy in self.anatomies for path in anatomy.labels.values()]

    def runs(self, name: str) -> bool:
        """Whether the step or model of this name will run."""
        return any(step.name == name and not step.skipped for step in self.steps)

    def first_running(self, names: tuple[str, ...]) -> str | None:
        return next((name for name in names if self.runs(name)), None)

    def first_output(self, outputs: Iterable[Port]) -> Port | None:
        """Return the first of these outputs whose model will run."""
        return next((output for output in outputs if self.runs(output[0])), None)

    @property
    def sources(self) -> list[str]:
        return list(
            dict.fromkeys(run.path.relative_to(self.root).as_posix() for run in self.scan.runs)
        )

    @property
    def outline(self) -> Record:
        """Its name and its runs, without the stamps that would read its files."""
        return Record(self.prefix, sources=self.sources, dropped=self.scan.dropped)

    @property
    def n_samples(self) -> int:
        return int(np.prod(self.scan.reference.grid.shape)) * len(self.scan.gradients)

    @property
    def memory(self) -> int:
        """About the most bytes that the scan will need."""
        voxels = int(np.prod(self.scan.reference.grid.shape))
        is_complex = any(run.complex_files for run in self.scan.runs)
        copies = _COMPLEX_COPIES if is_complex else _SERIES_COPIES
        return int(_BASE_MEMORY + 4 * copies * self.n_samples + 400 * voxels)

    @property
    def slow_models(self) -> list[str]:
        """Those that loop over voxels in Python, as DIPY's do and other packages' may."""
        slow = (name for name in MODELS if name in ("mapmri", "fwdti") or MODELS.plugin(name))
        return list(filter(self.runs, slow))

    @property
    def input_files(self) -> list[Path]:
        """Every file that the results depend on, apart from the JSON sidecars."""
        label_images = [*self.label_images.values(), *self._on_anatomy, *self.settings.atlas]
        files = [
            *(path for run in self.scan.runs for path in (run.path, run.bval_file, run.bvec_file)),
            *(path for source in self.fields for path in source.files),
            *label_images,
            *(anatomy.image for anatomy in self.anatomies),
            *map(find_label_table, label_images),
            *(path for run in self.scan.runs for path in run.complex_files),
            self.mask_file,
            self.noise_file,
            self.settings.template,
            *self.settings.option_files,
        ]
        return [path for path in files if path]

    def inputs(self) -> dict[str, Any]:
        """Return the stamps by which a later run, or the group level, knows these inputs."""
        images = [run.path for run in self.scan.runs]
        images += [path for source in self.fields for path in source.files if ".nii" in path.name]
        return RawData(self.root).describe(dict.fromkeys(images), self.input_files)

    def input_digest(self) -> str:
        """Return a hash that changes with the settings and with any input file."""
        stamps = [
            (path.name, path.stat().st_size, path.stat().st_mtime) for path in self.input_files
        ]
        usual = asdict(Settings())  # left out, as another version may have more of them
        chosen = {key: value for key, value in asdict(self.settings).items() if value != usual[key]}
        if self.scan.dropped:
            chosen["dropped"] = self.scan.dropped
        return _hash(chosen, self.subject, stamps, [run.metadata for run in self.scan.runs])

    def digest(self) -> str:
        """Return a hash that changes with those, and with the code and the programs at hand."""
        plugins = filter(None, map(MODELS.plugin, filter(self.runs, MODELS)))
        code = code_digest(), [plugin.digest for plugin in plugins], self.segmenter
        return _hash(
            self.input_digest(), code, self.steps, self.fields, self.warnings, self._option_files()
        )

    def is_done(self, out_dir: Path) -> bool:
        """Whether ``out_dir`` holds the whole result of this very plan."""
        record = load_record(out_dir, self.prefix)
        return bool(
            record
            and not record.problem
            and record.plan_digest == self.digest()
            and not record.missing_files(out_dir)
            and not RawData(self.root).has_disguised_change(record)
        )

    def losses(self, out_dir: Path) -> list[str]:
        """Say which results in ``out_dir`` would go, because this plan does not give them."""
        earlier = load_record(out_dir, self.prefix)
        lost = (
            [s["name"] for s in earlier.steps if not (s["skipped"] or self.runs(s["name"]))]
            if earlier and not earlier.problem
            else []
        )
        if not lost:
            return []
        listed = ", ".join(lost)
        return [f"{self.prefix}: this run replaces an earlier one, whose {listed} it leaves out."]

    def protocol(self) -> dict[str, Any]:
        """Return the facts by which the group level compares scans."""
        gradients, run = self.scan.gradients, self.scan.reference
        timing = gradients.timing
        supplied = {"mask": self.mask_file, "noise": self.noise_file}
        return {
            "description": gradients.describe(),
            "n_volumes": len(gradients),
            "b_max": round(gradients.b_max),
            "inner_bmax": self._inner_bmax(),
            "shells": [round(shell.b) for shell in gradients.shells],
            "small_delta": timing and timing.small_delta,
            "big_delta": timing and timing.big_delta,
            "echo_time": sidecars.number(run.metadata, "EchoTime"),
            "shape": list(run.grid.shape),
            "voxel_size": run.grid.zooms.round(3).tolist(),
            "scanner": aspects.SCANNER.read(run.metadata) or "",
            "acquisition": {own.name: own.read(run.metadata) for own in aspects.FURTHER_ASPECTS},
            "supplied": [name for name, path in supplied.items() if path],
            "labels_on_scan": list(self.label_images),
            "segmenter": self.segmenter if self.runs("segmentation") else None,
            "options": self._options(),
            "option_files": self._option_files(),
        }

    def _options(self) -> dict[str, dict[str, Any]]:
        """Return the options without a field in the settings, by the stage or model that runs."""
        chosen = {
            name: MODELS[name].own_settings(self.settings) for name in MODELS if self.runs(name)
        }
        for stage in all_stages():
            if stage.is_active(self.runs):
                own = [
                    option for option in stage.options if not hasattr(self.settings, option.name)
                ]
                chosen[stage.name] = {option.name: self.settings.value(option) for option in own}
        return {name: values for name, values in chosen.items() if values}

    def _option_files(self) -> dict[str, str]:
        """Return a hash of each file that an option names, by which the group level compares it."""
        values = [str(value) for own in self._options().values() for value in own.values()]
        files = [value for value in values if Path(value).is_file()]
        return {file: hashlib.sha256(Path(file).read_bytes()).hexdigest()[:8] for file in files}

    def _inner_bmax(self) -> int | None:
        tensor = MODELS["tensor"]
        details = tensor.details(self.scan.gradients, **tensor.pick(self.settings.model_options))
        return details["InnerBMax"] if self.runs("tensor") else None

    def record(self) -> Record:
        """Return the scan's record as it stands before any step has run."""
        of_steps = [found for step in self.steps for found in step.findings]
        return Record(
            self.prefix,
            sources=self.sources,
            protocol=self.protocol(),
            steps=[step.stored() for step in self.steps],
            findings=by_severity([*self.warnings, *of_steps]),
            settings=asdict(self.settings),
            plan_digest=self.digest(),
            input_digest=self.input_digest(),
            inputs=self.inputs(),
            dropped=self.scan.dropped,
        )

    def describe(self) -> str:
        """Return the plan as ``--dry-run`` prints it."""
        lines = [self.prefix, *(f"  from   {source}" for source in self.sources)]
        lines.append(f"  has    {self.scan.gradients.describe()}")
        supplied = self.mask_file, self.noise_file, *self.label_images.values(), *self._on_anatomy
        lines += [f"  using  {path}" for path in supplied if path]
        lines += [f"  note   {note}" for note in self.scan.notes]
        for step in self.steps:
            detail = step.skipped or "; ".join(step.notes)
            lines.append(
                f"  {'skip' if step.skipped else 'run':6}"
                f" {step.name}{f': {detail}' if detail else ''}"
            )
        return "\n".join(lines + [f"  warn   {warning}" for warning in self.warnings])


def _hash(*facts: object) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]
