"""One command's use of the engine: its locks, its log, and how many subjects it runs at once."""

import time
import uuid
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Protocol

from tractlapse.io.results.ledger import RECORDS
from tractlapse.io.storage.files import source_digest, write_text
from tractlapse.io.tabular.tables import Column, write_table
from tractlapse.settings import Settings
from tractlapse.workflows.engine.graph import DIGESTS, PREPARATION, Folders, Graph, safe_name
from tractlapse.workflows.engine.locks import locked
from tractlapse.workflows.engine.node import StepNode
from tractlapse.workflows.engine.processes import warm_up
from tractlapse.workflows.engine.provenance import STATES
from tractlapse.workflows.engine.running import Engine, StepOutcome

SUBJECTS_A_CORE = 3  # subjects join the cohort graph in waves, which keeps Nipype's overhead flat
SUBJECTS_ON_A_CLUSTER = 50
KNOWN_SECONDS = 0.05  # digests that take longer are of new scans, so steps will run
_SHARED_STAGES = {
    "read": "reading and checks",
    "mask_brain": "reading and checks",
    "check_scan": "reading and checks",
    "clean_scan": "correction",
    "fit_correction": "correction",
    "build_space": "registration",
    "resample_scan": "resampling",
}
STEP_COLUMNS = {
    "step": Column("Subject, visit and step"),
    "status": Column("ran, cached, failed or skipped"),
    "seconds": Column("Wall time", "s"),
    "peak_mb": Column("Peak resident memory of the step's process", "MB"),
}


class Progress(Protocol):
    def say(self, message: str) -> None: ...
    def expect(self, steps: int) -> None: ...
    def step(self, outcome: StepOutcome) -> None: ...


class Session:
    def __init__(self, settings: Settings, folders: Folders, progress: Progress) -> None:
        self._settings, self._folders, self._progress = settings, folders, progress
        self._logs = folders.out / "logs" / f"{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:6]}"
        self._engine = Engine(settings.running, folders.work, self._logs, self._heard, progress.say)
        self._outcomes: list[StepOutcome] = []
        self._stages: dict[tuple[str, str], str] = {}  # by graph and step
        self._left = Counter[tuple[str, str]]()  # steps, by graph and stage
        self._seconds: dict[tuple[str, str], float] = {}
        self._graphs = 0

    @property
    def wave_size(self) -> int:
        return SUBJECTS_A_CORE * self._engine.resources.cores if self._engine.is_local else SUBJECTS_ON_A_CLUSTER

    def digest_ahead(self, images: Sequence[Path]) -> None:
        """Hash new scans side by side, since a graph would take them one at a time. The imports use the wait."""
        with ThreadPoolExecutor(self._engine.resources.cores) as pool:
            # A file that cannot be read is reported when its graph asks for it.
            jobs = [pool.submit(source_digest, one.absolute(), self._folders.work / DIGESTS) for one in images]
            if wait(jobs, timeout=KNOWN_SECONDS).not_done and self._engine.is_local:
                warm_up()

    def lock(self, name: str, locks: ExitStack) -> None:
        """Hold a subject's, or the group's, place in both folders until `locks` closes."""
        for folder in (self._folders.out / RECORDS, self._folders.work / "locks"):
            path = folder / f"{safe_name(name)}.lock"
            locks.enter_context(locked(path, lambda news: self._progress.say(f"{name}: {news}")))

    def execute(self, graphs: Sequence[Graph]) -> list[StepOutcome]:
        self._logs.mkdir(parents=True, exist_ok=True)
        for graph in graphs if self._settings.running.write_graph else ():
            write_text(self._logs / f"{graph.name}.dot", graph.as_dot())
        self._graphs += len(graphs)
        nodes = [node for graph in graphs for node in graph.nodes.values()]
        self._stages = {(node.graph_name, node.name): _stage(node) for node in nodes}
        self._left = Counter((node.graph_name, _stage(node)) for node in nodes if not node.interface.exports)
        self._progress.expect(self._left.total())
        outcomes = list(self._engine.run(graphs).values()) if any(graph.nodes for graph in graphs) else []
        self._outcomes += outcomes
        rows = [
            {"step": f"{one.graph}/{one.step}", "status": one.status, "seconds": one.seconds, "peak_mb": one.peak_mb}
            for one in self._outcomes
            if not one.copies_out or one.status == "failed"
        ]
        write_table(self._logs / "steps.tsv", STEP_COLUMNS, rows)
        if errors := [f"{one.graph}/{one.step}\n{one.traceback}" for one in self._outcomes if one.exit_status == 1]:
            write_text(self._logs / "errors.txt", "\n".join(errors))
        return outcomes

    def _heard(self, outcome: StepOutcome) -> None:
        """Every step goes to the log as it ends, and on to the progress with its place in its stage."""
        with suppress(OSError), (self._logs / "run.log").open("a", encoding="utf-8") as log:  # the disk may be full
            print(time.strftime("%H:%M:%S"), outcome.graph, f"{outcome.step}: {_state(outcome)}", file=log)
        stage = self._stages[outcome.graph, outcome.step]
        key = outcome.graph, stage
        self._left[key] -= outcome.status != "failed" and not outcome.copies_out
        if outcome.status == "ran" and not outcome.copies_out:
            self._seconds[key] = self._seconds.get(key, 0) + (outcome.seconds or 0)
        seconds = None if self._left[key] else self._seconds.pop(key, None)
        self._progress.step(replace(outcome, stage=stage, stage_seconds=seconds, graphs_begun=self._graphs))


def _stage(node: StepNode) -> str:
    """The steps that all analyses share belong to none of them."""
    return _SHARED_STAGES.get(
        type(node.interface).__name__, "report" if node.analysis == PREPARATION else node.analysis
    )


def _state(outcome: StepOutcome) -> str:
    if outcome.status == "ran":
        return f"{outcome.seconds:.1f} s"
    return "cached" if outcome.status == "cached" else STATES[outcome.exit_status]
