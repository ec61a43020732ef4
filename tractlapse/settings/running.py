"""Settings of how a run is carried out. None of them changes a result."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from tractlapse.settings.options import Options, option


@dataclass(frozen=True)
class Running(Options):
    """Running"""

    work_dir: Path | None = option(None, "folder of cached steps; by default OUT/.work", aliases=("-w",))
    clean_workdir: bool = option(False, "delete the cached steps of each subject that finishes")
    nprocs: int | None = option(None, "cores to use; by default all that are granted", low=1, aliases=("--n-cpus",))
    omp_nthreads: int | None = option(None, "most threads for one step; by default --nprocs", low=1)
    mem: str | None = option(
        None, "memory to use, as 8G or in MB; by default all that is granted", aliases=("--mem-mb",)
    )
    engine: Literal["nipype", "pydra"] = option("nipype", "the workflow engine")
    plugin: str | None = option(None, "a Nipype execution plugin, such as SLURM, MultiProc or Linear")
    use_plugin: Path | None = option(None, "YAML file with Nipype's plugin and plugin_args")
    dry_run: bool = option(False, "print what was found, compared and skipped, and write nothing")
    write_graph: bool = option(False, "write each graph in Graphviz format to the log folder")
    reports_only: bool = option(False, "rebuild the reports from the outputs, and run nothing")
    verbose: bool = option(False, "show every step, and tracebacks", aliases=("-v",))
