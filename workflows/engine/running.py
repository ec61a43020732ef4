"""Running graphs on an engine, and learning what became of each step."""

import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import networkx
import yaml
from nipype import config
from nipype.pipeline import plugins
from nipype.pipeline.engine import Workflow
from nipype.pipeline.engine.utils import merge_dict

from tractlapse.core._foreign import config_sections, connect_inputs, graph_of, place_node
from tractlapse.core.errors import InputError, bad_file
from tractlapse.io.storage.text import MAX_TOML_BYTES, read_text
from tractlapse.settings.running import Running
from tractlapse.workflows.engine.graph import Graph
from tractlapse.workflows.engine.node import StepNode, silence_nipype
from tractlapse.workflows.engine.resources import Resources
from tractlapse.workflows.engine.scheduler import LocalPlugin, Notify, WatchfulMultiProcPlugin
from tractlapse.workflows.engine.slurm import SlurmPlugin
from tractlapse.workflows.engine.slurm_commands import SlurmOptions

STEPS_FOLDER = "steps"
FULL_DISK_BYTES = 16 << 20
LONGEST_PLUGIN_FILE = 50_000  # characters; YAML is slow to parse
NIPYPE_SETTINGS = {
    "create_report": False,
    "crashfile_format": "txt",
    "remove_unnecessary_outputs": False,
    "stop_on_first_crash": False,
    "use_relative_paths": True,  # a work folder that was moved still resumes
}


@dataclass(frozen=True)
class StepOutcome:
    graph: str
    step: str
    status: Literal["ran", "cached", "failed", "skipped"]
    copies_out: bool = False
    seconds: float | None = None
    peak_mb: float | None = None
    error: str = ""
    exit_status: int = 0
    traceback: str = ""
    # For progress, filled in by the session.
    stage: str = ""
    stage_seconds: float | None = None  # the sum over its steps, given with the last of a stage in which any ran
    graphs_begun: int = 0


class Engine:
    def __init__(
        self,
        settings: Running,
        work: Path,
        logs: Path,
        on_step: Callable[[StepOutcome], None],
        say: Callable[[str], None] = print,
    ) -> None:
        self.resources = Resources.of(settings)
        self.plugin, self._plugin_args = _chosen_plugin(settings)
        self._pydra = settings.engine == "pydra"
        self._work, self._logs, self._on_step, self._say = work, logs, on_step, say
        self._slurm = SlurmOptions.of(self._plugin_args) if self.plugin == "SLURM" else None
        # The machine that submits says nothing about those that run the jobs.
        asked = settings.omp_nthreads or settings.nprocs or 1
        self._threads = self.resources.step_threads if self.is_local else asked

    @property
    def is_local(self) -> bool:
        return self.plugin in (None, "Linear", "MultiProc", "LegacyMultiProc")

    def run(self, graphs: Sequence[Graph]) -> dict[tuple[str, str], StepOutcome]:
        """Join the graphs into one and run it. A failure costs only the steps that depend on it."""
        silence_nipype()
        cohort = Workflow(STEPS_FOLDER, base_dir=str(self._work))
        cohort.config["execution"] = NIPYPE_SETTINGS | {
            "crashdump_dir": str(self._logs),
            "poll_sleep_duration": 0.05 if self.plugin == "MultiProc" else 1,
        }
        cohort.add_nodes([graph.workflow for graph in graphs])
        outcomes = {}
        for node in (node for graph in graphs for node in graph.nodes.values()):
            node.inputs.run_id, node.quiet = self._logs.name, True
            if self.plugin and node.interface.cost.threaded:
                node.n_procs = self._threads
            skipped = StepOutcome(node.graph_name, node.name, "skipped", node.interface.exports)
            outcomes[node.graph_name, node.name] = skipped

        def notify(node: StepNode, event: str) -> None:
            if event != "start":
                outcome = outcomes[node.graph_name, node.name] = self._outcome(node, failed=event != "end")
                self._on_step(outcome)

        try:
            if self.plugin or self._pydra:
                cohort.run(self._runner(notify))
            else:
                self._runner(notify).run(_flattened(cohort, graphs), cohort.config)
        except RuntimeError:
            # Nipype's plugins raise a step's failure again at the end.
            if self._pydra or not any(outcome.status == "failed" for outcome in outcomes.values()):
                raise
        return outcomes

    def _runner(self, notify: Notify) -> Any:
        if self._pydra:
            from tractlapse.workflows.engine.pydra_adapter import PydraPlugin

            return PydraPlugin(self.resources, notify, self._work / "pydra" / self._logs.name)
        if self._slurm:
            return SlurmPlugin(self._slurm, self._threads, notify, self._say)
        if not self.plugin:
            return LocalPlugin(self.resources, notify)
        limits = {"n_procs": self.resources.cores, "memory_gb": self.resources.memory_gb, "raise_insufficient": False}
        plugin = WatchfulMultiProcPlugin if self.plugin == "MultiProc" else getattr(plugins, f"{self.plugin}Plugin")
        return plugin(plugin_args=limits | self._plugin_args | {"status_callback": notify})

    def _outcome(self, node: StepNode, *, failed: bool) -> StepOutcome:
        record = node.record if node.record.get("run") == self._logs.name else {}
        place = (node.graph_name, node.name)
        cost = {
            "copies_out": node.interface.exports,
            "seconds": record.get("seconds"),
            "peak_mb": record.get("peak_mb"),
        }
        if not failed and "error" not in record:
            return StepOutcome(*place, "ran" if record else "cached", **cost)
        failure = {"error": self._silent_failure(), "exit_status": 1, "traceback": ""}
        return StepOutcome(*place, "failed", **cost | {key: record.get(key, usual) for key, usual in failure.items()})

    def _silent_failure(self) -> str:
        if shutil.disk_usage(self._work).free < FULL_DISK_BYTES:
            return f"The disk that holds {self._work} is full. Free some space, then run the same command again."
        return (
            "The step's process ended without a result, most often because it was killed for memory. "
            "Lower --nprocs or ask for more memory, then run the same command again."
        )


def _flattened(cohort: Workflow, graphs: Sequence[Graph]) -> Any:
    """What `Workflow.run` hands to a plugin, without its two deep copies, which serve iterables that we do not have."""
    flat = networkx.union_all([graph_of(graph.workflow) for graph in graphs])
    for node in flat:
        place_node(node, f"{cohort.name}.{node.graph_name}")
        node.base_dir, node.config = cohort.base_dir, merge_dict(config_sections(config), cohort.config)
    connect_inputs(cohort, flat)
    return flat


def _chosen_plugin(settings: Running) -> tuple[str | None, dict[str, Any]]:
    chosen = _read_plugin_file(settings.use_plugin) if settings.use_plugin else {}
    name = settings.plugin or chosen.get("plugin")
    if name is None:
        return None, {}
    if settings.engine == "pydra":
        raise InputError("--plugin and --use-plugin are Nipype's. Leave them out, or use --engine nipype.")
    # The graph plugins submit everything and return at once, which leaves nothing to write the reports.
    names = [item.removesuffix("Plugin") for item in dir(plugins) if item.endswith("Plugin") and "Graph" not in item]
    known = {item.lower(): item for item in names if item not in ("Debug", "CondorDAGMan", "SomaFlow")}
    if str(name).lower() not in known:
        raise InputError(f"--plugin {name} is not supported. Choose from {', '.join(known.values())}.")
    return known[str(name).lower()], chosen.get("plugin_args") or {}


def _read_plugin_file(path: Path) -> dict[str, Any]:
    remedy = "Write `plugin: SLURM`, and any `plugin_args:` as indented `name: value` lines"
    if len(text := read_text(path, MAX_TOML_BYTES)) > LONGEST_PLUGIN_FILE:
        raise bad_file(path, "is too large for a file of its kind", remedy)
    try:
        content = yaml.safe_load(text)
    except RecursionError:
        raise bad_file(path, "is nested too deeply", remedy) from None
    except yaml.YAMLError as error:
        raise bad_file(path, f"is not valid YAML ({' '.join(str(error).split())})", remedy) from error
    content = {str(key).lower(): value for key, value in content.items()} if isinstance(content, dict) else {}
    if "plugin" not in content or not isinstance(content.get("plugin_args") or {}, dict):
        raise bad_file(path, "names no plugin, or its plugin_args are not a mapping", remedy)
    return content
