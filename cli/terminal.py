"""What a run prints: plain lines, which read as well in a cluster's log as on a terminal."""

import sys
from collections.abc import Sequence
from pathlib import Path

from rich.console import Console
from rich.table import Table
from rich.text import Text

from tractlapse.change._wording import terminal_line
from tractlapse.io.storage.files import read_record
from tractlapse.quality.protocol import describe_table
from tractlapse.settings import Settings
from tractlapse.workflows.cohort import Ending
from tractlapse.workflows.engine.preflight import Plan
from tractlapse.workflows.engine.provenance import STATES, current_files, read_provenance, worst_status
from tractlapse.workflows.engine.reports import report_path
from tractlapse.workflows.engine.running import StepOutcome


class Terminal:
    def __init__(self, *, verbose: bool) -> None:
        self._verbose = verbose
        self._done = self._total = 0

    def say(self, message: str) -> None:
        print(message, flush=True)

    def expect(self, steps: int) -> None:
        self._done, self._total = self._total, self._total + steps

    def step(self, outcome: StepOutcome) -> None:
        self._done += not outcome.copies_out
        if self._verbose or outcome.status == "failed" or (outcome.status == "ran" and not outcome.copies_out):
            state = f"{outcome.seconds:.1f} s" if outcome.status == "ran" else STATES[outcome.exit_status]
            state = "cached" if outcome.status == "cached" else state
            self.say(f"[{self._done:>3}/{self._total}] {outcome.graph} {outcome.step}: {state}")
        if self._verbose and outcome.exit_status == 1:
            print(outcome.traceback, file=sys.stderr)


def print_endings(out: Path, endings: Sequence[Ending]) -> None:
    table = Table("Subject", "State", "Verdicts", "Report", box=None)
    for ending in endings:
        state = STATES[worst_status(ending.problems)]
        cells = (
            ending.label or "pair",
            state,
            "\n".join(_verdicts(out, ending.label)),
            report_path(out, ending.label).name,
        )
        table.add_row(*map(Text, cells))
    Console(width=None if sys.stdout.isatty() else 200).print(table)
    for ending in endings:
        for problem in ending.problems:
            own = problem.what.split("/")[0] == ending.label
            place = problem.what if own else " ".join(part for part in (ending.label, problem.what) if part)
            stream = sys.stderr if problem.exit_status else sys.stdout
            print(
                f"{STATES[problem.exit_status] if problem.exit_status else 'note'}: {place}: {problem.message}",
                file=stream,
            )
    print(f"Report: {report_path(out, endings[0].label)}" if len(endings) == 1 else f"Reports: {out}")


def _verdicts(out: Path, label: str) -> list[str]:
    names = [name for name in current_files(read_provenance(out, label)) if name.endswith("summary.json")]
    summaries = (read_record(out / name) for name in names)
    return [terminal_line(summary) for summary in summaries if "verdict" in summary]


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
