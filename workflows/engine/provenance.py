"""The record beside each subject's outputs: what made them, which are current, and what went wrong."""

import dataclasses
import platform
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tractlapse.core.errors import bad_file
from tractlapse.core.subjects import Skipped
from tractlapse.core.version import FORMAT_VERSION, VERSION
from tractlapse.interfaces.steps.fingerprint import digest_of, package_versions
from tractlapse.io.results.ledger import published_files
from tractlapse.io.results.naming import Naming
from tractlapse.io.storage.files import read_record, write_json
from tractlapse.settings import Settings
from tractlapse.workflows.engine.graph import Graph
from tractlapse.workflows.engine.running import StepOutcome

STATES = {0: "done", 1: "failed", 2: "failed", 3: "stopped"}


@dataclass(frozen=True)
class Problem:
    """Something that failed, was stopped or was left out. Status 0 is only a note."""

    what: str
    message: str
    exit_status: int
    analysis: str = ""

    @classmethod
    def of(cls, skipped: Sequence[Skipped]) -> list["Problem"]:
        return [cls(item.what, item.reason, item.exit_status) for item in skipped]


def worst_status(problems: Sequence[Problem]) -> int:
    """A failure outranks bad input, which outranks a stop by quality control."""
    return min((problem.exit_status for problem in problems if problem.exit_status), default=0)


def record_path(out: Path, label: str) -> Path:
    return Naming(label).path(out, "provenance.json", "")


def read_provenance(out: Path, label: str) -> dict[str, Any]:
    record = read_record(record_path(out, label))
    if record.get("format_version", FORMAT_VERSION) > FORMAT_VERSION:
        raise bad_file(record_path(out, label), "was written by a later tractlapse", "Upgrade, or use another folder")
    return record


def current_files(record: Mapping[str, Any]) -> list[str]:
    return [name for names in record.get("files", {}).values() for name in names]


def mark_running(out: Path, label: str) -> None:
    """Until the run ends the outputs may be a mixture of old and new, which the group level must not use."""
    write_json(record_path(out, label), read_provenance(out, label) | {"state": "unfinished"})


def conclude(
    graph: Graph, label: str, outcomes: Sequence[StepOutcome], notes: Sequence[Problem], facts: dict[str, Any]
) -> list[Problem]:
    """Withdraw the outputs that this run did not confirm, write the record, and return this run's problems."""
    files: dict[str, list[str]] = {}
    problems = {(problem.what, problem.message): problem for problem in notes}
    for outcome in outcomes:
        node = graph.nodes[outcome.step]
        confirmed = files.setdefault(node.analysis, [])
        if outcome.status == "failed":
            # Every step that needs a stopped comparison says the same.
            what = node.scope if outcome.exit_status != 1 else outcome.step
            problems[what, outcome.error] = Problem(what, outcome.error, outcome.exit_status, node.analysis)
        if outcome.copies_out and outcome.status in ("ran", "cached"):
            confirmed += node.inputs.ledger.files()
        elif outcome.copies_out:
            node.inputs.ledger.withdraw()
    earlier = read_provenance(graph.folders.out, label)
    kept = earlier if earlier.get("basis") == facts["basis"] else {}
    others = set(kept.get("files", {})) - set(files) - set(graph.settings.analyses)
    every = [Problem(**problem) for problem in kept.get("problems", []) if problem["analysis"] in others]
    every += problems.values()
    files = {name: kept["files"][name] for name in sorted(others)} | files
    outdated = sorted(published_files(graph.folders.out, graph.name) - set(current_files({"files": files})))
    if outdated:
        message = (
            f"{len(outdated)} files from earlier runs are out of date. They are kept, but reports and group tables"
        )
        every.append(
            problems.setdefault(("", ""), Problem("outputs", f"{message} ignore them; the provenance lists them.", 0))
        )
    used = {name: group for name, group in kept.get("settings", {}).items() if name in others}
    record = {
        "state": STATES[worst_status(every)],
        "problems": [dataclasses.asdict(problem) for problem in every],
        "versions": {"tractlapse": VERSION, "python": platform.python_version(), **package_versions()},
        "settings": describe_settings(graph.settings) | used,
        "files": files,
        "outdated_files": outdated,
    }
    write_json(record_path(graph.folders.out, label), record | facts)
    return list(problems.values())


def describe_settings(settings: Settings) -> dict[str, Any]:
    return {name: group for name, group in dataclasses.asdict(settings).items() if name not in ("running", "selection")}


def basis_of(inputs: object, settings: Settings) -> str:
    """A digest of what all analyses rest on. Results of an earlier run stay current only while it holds."""
    shared = (settings.reading, settings.correcting, settings.quality, settings.general.registration)
    return digest_of([inputs, shared])


def input_digests(graph: Graph) -> list[dict[str, str]]:
    return [{"file": source.path.name, "sha256": source.digest} for source in graph.sources.values()]


def member_basis(record: Mapping[str, Any]) -> str:
    """A digest of the scans and settings behind a subject's outputs."""
    return digest_of([record.get("basis"), record.get("settings")])
