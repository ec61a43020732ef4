"""What a run prints: a bar on a terminal and otherwise a line for each stage, then the verdicts and the warnings."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from tractlapse.change._wording import terminal_line
from tractlapse.cli._progress import Bar
from tractlapse.io.storage.files import read_record
from tractlapse.quality.protocol import describe_table
from tractlapse.report._index import INDEX
from tractlapse.settings import Settings
from tractlapse.workflows.cohort import Ending
from tractlapse.workflows.engine.preflight import Plan
from tractlapse.workflows.engine.provenance import STATES, current_files, read_provenance, worst_status
from tractlapse.workflows.engine.reports import GROUP, report_path
from tractlapse.workflows.engine.running import StepOutcome
from tractlapse.workflows.engine.session import _state

MOST_REMARKS = 8  # for each subject; the report has them all


class Terminal:
    """`subjects` is how many the run will take, which it announces wave by wave."""

    def __init__(self, *, verbose: bool, subjects: int = 1) -> None:
        self._verbose, self._subjects = verbose, subjects
        self._bar = Bar() if sys.stdout.isatty() and not verbose else None
        self._done = self._total = 0
        self._failed: set[tuple[str, str]] = set()

    def say(self, message: str) -> None:
        self.close()
        print(message, flush=True)

    def close(self) -> None:
        if self._bar:
            self._bar.clear()

    def expect(self, steps: int) -> None:
        self._done, self._total = self._total, self._total + steps
        if self._bar and not self._done:
            self._bar.draw(0, steps, "", ran=False)

    def step(self, outcome: StepOutcome) -> None:
        self._done += not outcome.copies_out
        count = f"[{self._done:>3}/{self._total}]"
        if self._verbose:
            self.say(f"{count} {outcome.graph} {outcome.step}: {_state(outcome)}")
            if outcome.exit_status == 1:
                print(outcome.traceback, file=sys.stderr)
        elif outcome.status == "failed" and (outcome.graph, outcome.stage) not in self._failed:
            self._failed.add((outcome.graph, outcome.stage))
            self.say(f"{count} {outcome.graph} {outcome.step}: {_state(outcome)}")
        elif outcome.stage_seconds is not None and not self._bar:
            self.say(f"{count} {outcome.graph} {outcome.stage}: {outcome.stage_seconds:.1f} s")
        if self._bar:
            # Subjects that have not been announced are taken to be like those that have.
            whole = round(self._total * max(self._subjects / max(outcome.graphs_begun, 1), 1))
            ran = outcome.status == "ran" and not outcome.copies_out
            self._bar.draw(self._done, whole, f"{outcome.graph}: {outcome.stage}", ran=ran)


def print_endings(out: Path, endings: Sequence[Ending]) -> None:
    table = Table("Subject", "State", "Verdicts", "Report", box=None)
    for ending in endings:
        state = STATES[worst_status(ending.problems)]
        cells = (
            ending.label or "pair",
            state,
            "\n".join(map(terminal_line, _summaries(out, ending.label))),
            report_path(out, ending.label).name,
        )
        table.add_row(*map(Text, cells))
    Console(width=None if sys.stdout.isatty() else 200).print(table)
    for ending in endings:
        remarks = []
        for problem in ending.problems:
            own = problem.what.split("/")[0] == ending.label
            place = problem.what if own else " ".join(part for part in (ending.label, problem.what) if part)
            if problem.exit_status:
                print(f"{STATES[problem.exit_status]}: {place}: {problem.message}", file=sys.stderr)
            else:
                remarks.append(f"note: {place}: {problem.message}")
        doubts = dict.fromkeys(doubt for one in _summaries(out, ending.label) for doubt in one.get("warnings", ()))
        remarks += [f"caution: {ending.label or 'pair'}: {doubt}" for doubt in doubts]
        # The group's notes say who is missing, so they count as their subjects' lines.
        most = len(remarks) if ending.label == GROUP else MOST_REMARKS
        for remark in remarks[:most]:
            print(remark)
        if remarks[most:]:
            print(f"note: {ending.label or 'pair'}: the report has {len(remarks) - most} more notes and cautions.")
    print(f"Report: {report_path(out, endings[0].label)}" if len(endings) == 1 else f"Reports: {out / INDEX}")


def _summaries(out: Path, label: str) -> list[dict[str, Any]]:
    names = [name for name in current_files(read_provenance(out, label)) if name.endswith("summary.json")]
    summaries = (read_record(out / name) for name in names)
    return [summary for summary in summaries if "verdict" in summary and "controls" not in summary]


def print_plan(plan: Plan, settings: Settings) -> None:
    subject = plan.subject
    print(subject.label or "pair")
    if subject.label and len(subject.visits) > 1:
        print(f"  ordered by {subject.ordered_by}" + "; the days are nominal" * subject.nominal_days)
    if subject.order_doubt:
        print(f"  {subject.order_doubt}")
    for visit in subject.visits:
        protocol, days = plan.protocols[visit.label], "" if visit.days is None else f", day {visit.days:g}"
        size = " × ".join(map(str, protocol.grid.shape))
        table = f"{len(protocol.gradients)} volumes, {describe_table(protocol.gradients)}"
        print(f"  {visit.label or 'one visit'}{days}: {size}, {table}")
        for run in visit.runs:
            print(f"    scan {run.image.path.name}")
        for run in visit.reversed_runs:
            print(f"    for distortion {run.image.path.name}")
        for name in filter(None, visit.field_map.names if visit.field_map else [visit.opposite]):
            print(f"    for distortion {name}")
    for visit in subject.followups if "differential" in settings.analyses else ():
        refusal = plan.refusal(visit.label, settings)
        action = "refuse" if refusal and settings.quality.qc_policy == "stop" else "compare"
        sham = f", sham {subject.sham}" if subject.sham else ""
        print(f"  {action} {visit.label} with {subject.baseline}{sham}" + (f": {refusal}" if refusal else ""))
        for check in plan.checks(visit.label, settings):
            if check.status == "warn":
                print(f"    {check.message}")
    for item in subject.skipped:
        print(f"  {'note' if item.informs else 'skip'} {item.what}: {item.reason}")
