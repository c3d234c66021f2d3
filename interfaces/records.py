"""The bookkeeping around a dataset's scans, which the reports and the group level rest on."""

from collections.abc import Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, traits

from hydiprep.bids import names
from hydiprep.bids.derivatives import describe_dataset
from hydiprep.bids.records import Record, subject_records
from hydiprep.bids.replacement import reason_to_keep, require_same_dataset, retire_regrouped
from hydiprep.errors import UsageError
from hydiprep.interfaces.base import Step, StepInputSpec, StepOutputSpec
from hydiprep.report.conclusion import conclude
from hydiprep.report.figures import draw_figures
from hydiprep.report.methods import write_citation
from hydiprep.report.subject import write_subject_report
from hydiprep.stages import table_suffixes


class _RecordInputSpec(StepInputSpec):
    out_dir = traits.Str(mandatory=True, desc="the derivative dataset")


class _Recording(Step):
    _always_run = True  # the output folder may have changed since the cache was filled


class _StartSubjectInputSpec(_RecordInputSpec):
    bids_dir = traits.Str(mandatory=True, desc="the input dataset")
    records = traits.List(nohash=True, desc="of each scan: as planned, or why it could not be")


class _StartSubjectOutputSpec(StepOutputSpec):
    out_dir = traits.Str(desc="the derivative dataset, now ready to be written to")


class StartSubject(_Recording):
    """Mark a subject's scans as running, and set their earlier results aside."""

    input_spec = _StartSubjectInputSpec
    output_spec = _StartSubjectOutputSpec

    def _run(self) -> dict[str, Any]:
        out_dir, bids_dir = Path(self.inputs.out_dir), Path(self.inputs.bids_dir)
        records: Sequence[Record] = self.inputs.records
        require_same_dataset(out_dir, bids_dir, [names.entities(records[0].prefix)["sub"]])
        reasons = [reason_to_keep(out_dir, record, records, bids_dir) for record in records]
        for record, reason in zip(records, reasons, strict=True):
            if reason and record.status != "failed":
                raise UsageError(f"{record.prefix}: {reason}")
        describe_dataset(out_dir, bids_dir, table_suffixes())
        retire_regrouped(out_dir, records, bids_dir)
        for record, reason in zip(records, reasons, strict=True):
            if not reason:
                record.supersede(out_dir)
        return {"out_dir": out_dir}


class _FinishScanInputSpec(_RecordInputSpec):
    record = traits.Instance(Record, nohash=True, desc="the scan's, as planned")
    fingerprints = traits.Dict(desc="of each stage, in their order")
    published = traits.List(traits.List(traits.Str), desc="the files of each of those stages")


class _FinishScanOutputSpec(StepOutputSpec):
    prefix = traits.Str(desc="that of the scan")


class FinishScan(_Recording):
    """Record a scan as done, with its verdict and methods, and draw its figures."""

    input_spec = _FinishScanInputSpec
    output_spec = _FinishScanOutputSpec

    def _run(self) -> dict[str, Any]:
        out_dir, record = Path(self.inputs.out_dir), deepcopy(self.inputs.record)
        stages = zip(self.inputs.fingerprints.items(), self.inputs.published, strict=True)
        for (name, fingerprint), paths in stages:
            record.set_stage(out_dir, name, fingerprint, [Path(path).name for path in paths])
        conclude(out_dir, record)
        draw_figures(out_dir, record)
        return {"prefix": record.prefix}


class _ReportSubjectInputSpec(_RecordInputSpec):
    subject = traits.Str(mandatory=True, desc="its label")
    prefixes = traits.List(traits.Str, desc="its finished scans, for which this step waits")


class _ReportSubjectOutputSpec(StepOutputSpec):
    report_file = File(desc="the subject's page")


class ReportSubject(_Recording):
    """Write a subject's page, and the methods of its scans."""

    input_spec = _ReportSubjectInputSpec
    output_spec = _ReportSubjectOutputSpec

    def _run(self) -> dict[str, Any]:
        out_dir, subject = Path(self.inputs.out_dir), self.inputs.subject
        write_subject_report(out_dir, subject)
        write_citation(out_dir, subject_records(out_dir, subject))
        return {"report_file": out_dir / f"sub-{subject}.html"}
