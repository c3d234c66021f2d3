"""Sharing cores and memory among scans, and following each to its end."""

import sys
from collections import Counter, deque
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import groupby
from typing import Any

from hydiprep.bids import names
from hydiprep.bids.derivatives import describe_dataset
from hydiprep.bids.provenance import RawData
from hydiprep.bids.records import Record, load_record, subject_records
from hydiprep.bids.replacement import (
    at_stake,
    reason_to_keep,
    require_same_dataset,
    retire_regrouped,
)
from hydiprep.decisions import Decisions
from hydiprep.errors import explain
from hydiprep.execution.display import Display
from hydiprep.execution.local.jobs import FIGURES, Job
from hydiprep.execution.local.pool import Pool
from hydiprep.execution.request import Request
from hydiprep.execution.subjects import SubjectFolder
from hydiprep.findings import as_finding, finding
from hydiprep.planning import Plan, Survey
from hydiprep.report.figures import are_drawn
from hydiprep.report.methods import write_citation
from hydiprep.stages import table_suffixes

_MOST_LANES = 4  # the graph is seldom wider


def _subject(scan: Plan | Record) -> str:
    return names.entities(scan.prefix)["sub"]


def _record(scan: Plan | Record) -> Record:
    return scan.outline if isinstance(scan, Plan) else scan


def _lanes(plan: Plan, threads: int, memory: int) -> int:
    """Return how many of a scan's steps may run at once."""
    # Slow models start processes of their own, and only Linux forks safely.
    if plan.slow_models or sys.platform != "linux":
        return 1
    return max(1, min(threads, _MOST_LANES, memory // plan.memory))


class Supervisor:
    def __init__(
        self,
        request: Request,
        survey: Survey,
        decisions: Decisions,
        pool: Pool,
        plugin: dict[str, Any],
    ) -> None:
        self._request, self._survey, self._pool, self._plugin = request, survey, pool, plugin
        self._out_dir = request.out_dir
        self._scans: list[Plan | Record] = sorted([*survey.plans, *survey.failures], key=_subject)
        with_excluded = sorted([*self._scans, *survey.excluded], key=_subject)
        self._scans_of = {key: list(scans) for key, scans in groupby(with_excluded, _subject)}
        self._left = Counter(map(_subject, self._scans))
        self._folders = {
            subject: SubjectFolder(request.out_dir, subject, decisions)
            for subject in self._scans_of
        }
        self._results: list[Record] = []
        self._lacks_outputs = False  # whether a scan that finished lacks its figures or its page
        self._display = Display(len(self._scans) + len(survey.refused), request.verbose)

    def run(self, cores: int, memory: int) -> int:
        """Run every scan, print the summary, and return the exit status."""
        require_same_dataset(self._out_dir, self._request.bids_dir, list(self._folders))
        self._results += self._survey.refused
        describe_dataset(self._out_dir, self._request.bids_dir, table_suffixes())
        for notice in self._survey.notices:
            self._display.say(notice)
        for scan in self._survey.excluded:
            self._note_exclusion(scan)
        queue = deque(self._scans)
        waiting = [plan for plan in self._survey.plans if not self._is_whole(plan)]
        with ExitStack() as stack:
            stack.enter_context(self._display)
            stack.callback(self._abandon)
            while queue or self._pool.jobs:
                if queue and self._request.stop_on_first_crash and self._any_failed():
                    queue.clear()
                elif queue and self._dispatch(queue[0], waiting, cores, memory):
                    queue.popleft()
                else:
                    self._listen()
        with suppress(OSError):
            write_citation(self._out_dir, self._results)
        self._display.summarise(self._results, self._out_dir)
        return int(self._any_failed() or self._lacks_outputs)

    def _note_exclusion(self, scan: Record) -> None:
        """Leave a record for the group level to count, unless the scan has one. Results stay."""
        self._display.say(f"{scan.prefix}: excluded by a decision")
        folder = self._folders[_subject(scan)]
        if not folder.open():
            if not load_record(self._out_dir, scan.prefix):
                scan.save(self._out_dir)
            self._close_subject(_subject(scan))

    def _is_whole(self, plan: Plan) -> bool:
        return plan.is_done(self._out_dir) and are_drawn(self._out_dir, plan.prefix)

    def _any_failed(self) -> bool:
        return any(record.problem for record in self._results)

    def _listen(self) -> None:
        for job, kind, content in self._pool.events():
            if kind == "step":
                self._display.step(job.plan.prefix, content)
                if content == FIGURES:  # they are drawn from the derivatives
                    job.clear_scratch()
            else:
                self._conclude(job, content)

    def _dispatch(self, scan: Plan | Record, waiting: list[Plan], cores: int, memory: int) -> bool:
        """Start or settle a scan, unless it must wait for cores or memory."""
        running = self._pool.jobs
        threads = lanes = 0
        if isinstance(scan, Plan) and scan in waiting:
            # Scans side by side use cores better than threads do, as far as memory allows.
            abreast = max(1, min(len(waiting) + len(running), memory // scan.memory))
            threads = min(self._request.omp_nthreads or max(1, cores // abreast), cores)
            lanes = _lanes(scan, threads, memory // abreast) if not self._plugin else 1
            busy = sum(job.threads for job in running)
            held = sum(job.lanes * job.plan.memory for job in running)
            if running and (busy + threads > cores or held + lanes * scan.memory > memory):
                return False
            waiting.remove(scan)
        if refusal := self._refusal(scan):
            self._report(Record(scan.prefix, "failed", refusal))
        elif isinstance(scan, Record):
            scan.supersede(self._out_dir)
            self._report(scan)
        elif threads:
            self._start(scan, threads, lanes, memory)
        else:
            self._report(self._confirm(scan), "up to date")
        return True

    def _confirm(self, plan: Plan) -> Record:
        """Note that finished results hold for the dataset as it is now, and return their record."""
        record = load_record(self._out_dir, plan.prefix)
        assert record
        raw = RawData(plan.root)
        has_moved = record.inputs["dataset"] != raw.origin
        if record.refusal or has_moved or not raw.state_of(record).is_usable:
            record = replace(record, inputs=plan.inputs(), refusal=None)
            record.save(self._out_dir)
        return record

    def _start(self, plan: Plan, threads: int, lanes: int, memory: int) -> None:
        request = self._request
        if plan.memory > memory:
            self._display.say(
                f"{plan.prefix} may need {plan.memory / 2**30:.1f} GB, more than the"
                f" {memory / 2**30:.1f} GB allowed."
            )
        job = Job(
            plan,
            self._out_dir,
            request.work_dir,
            threads,
            memory,
            self._plugin,
            request.stop_on_first_crash,
            request.write_graph,
            lanes,
        )
        if request.clean_workdir:
            job.clear_scratch()
        else:
            job.claim_scratch()
        for loss in plan.losses(self._out_dir):
            self._display.say(loss)
        self._display.start(plan)
        self._pool.submit(job)

    def _conclude(self, job: Job, error: str | None) -> None:
        needs_space = error and as_finding(error).code == "disk-full"
        if error and not (self._request.clean_workdir or needs_space):
            job.shelve_scratch()
        else:
            job.clear_scratch()
        record = load_record(self._out_dir, job.plan.prefix)
        if error and not job.plan.is_done(self._out_dir):
            own = record is not None and record.plan_digest == job.plan.digest()
            record = record if record and own else job.plan.record()
            record = replace(record, status="failed", error=error)
            with suppress(OSError):
                record.supersede(self._out_dir)
        elif error:
            self._lacks_outputs = True
            self._display.say(finding("figures-not-drawn", scan=job.plan.prefix, reason=error))
        assert record
        self._report(record)

    def _refusal(self, scan: Plan | Record) -> str | None:
        """Open the subject's folder, and return why the scan may not write there, if so."""
        folder, bids_dir = self._folders[_subject(scan)], self._request.bids_dir
        scans = [_record(other) for other in self._scans_of[_subject(scan)]]
        if not folder.is_open:
            if refusal := folder.open():
                return refusal
            for prefix in retire_regrouped(self._out_dir, scans, bids_dir):
                self._display.say(f"{prefix}: set aside, as its runs are gone or grouped otherwise")
            self._name_orphans(_subject(scan))
        refusal = reason_to_keep(self._out_dir, _record(scan), scans, bids_dir)
        if refusal:
            for earlier in at_stake(self._out_dir, _record(scan)):
                replace(earlier, refusal=refusal).save(self._out_dir)
        return refusal

    def _name_orphans(self, subject: str) -> None:
        raw = RawData(self._request.bids_dir)
        planned = {scan.prefix for scan in self._scans_of[subject]}
        for record in subject_records(self._out_dir, subject):
            if record.prefix not in planned and not record.problem:
                state = raw.state_of(record)
                if state.kind == "orphaned":
                    orphan = finding("results-orphaned", scan=record.prefix, reason=state.reason)
                    self._display.say(orphan)

    def _report(self, record: Record, remark: str = "finished") -> None:
        if record.problem:
            was_stopped = as_finding(record.problem).code == "run-stopped"
            remark = "stopped" if was_stopped else "failed"
        self._results.append(record)
        self._display.finish(record, remark)
        self._left[_subject(record)] -= 1
        if not self._left[_subject(record)]:
            self._close_subject(_subject(record))

    def _close_subject(self, subject: str) -> None:
        try:
            self._folders[subject].close()
        except OSError as error:
            self._lacks_outputs = True
            self._display.say(f"sub-{subject}: its page was not written: {explain(error)}")

    def _abandon(self) -> None:
        """Stop what still runs, before any lock is let go."""
        interrupted = self._pool.jobs
        self._pool.close()
        for job in interrupted:
            self._conclude(job, finding("run-stopped"))
        for subject in self._folders:
            self._close_subject(subject)
