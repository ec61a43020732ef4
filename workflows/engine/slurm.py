"""Each step as a Slurm job. Whatever becomes of one job costs only the steps that depend on it.

A job leaves a receipt when its step ends, so a run goes on while `squeue` does not answer. Slurm is asked only about
jobs that have left none.
"""

import os
import pickle
import re
import shlex
import shutil
import sys
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tractlapse.core.errors import InputError, TractlapseError
from tractlapse.io.storage.files import write_text
from tractlapse.workflows.engine import slurm_commands as slurm
from tractlapse.workflows.engine.node import StepNode
from tractlapse.workflows.engine.scheduler import Frontier, Notify
from tractlapse.workflows.engine.slurm_commands import JobState, SlurmError, SlurmOptions

TICKET, RECEIPT, NAME = "node.pickle", "receipt", "job_name"
POLL_SECONDS, SQUEUE_SECONDS, LONG_WAIT_SECONDS = 0.5, 5.0, 60.0
LAG_SECONDS = 60.0  # how long a shared file system may take to show another machine's file
# What a job needs even under --export=NONE.
CARRIED = re.compile(r"\w+_(NUM|MAXIMUM)_THREADS|(NIPYPE_)?NO_ET|NUMBA_CACHE_DIR|MPLCONFIGDIR|TRX_TMPDIR")
# Not PartitionNodeLimit, which nodes that are down give too, nor InvalidAccount, which passes as accounts are updated.
NEVER_STARTS = re.compile(r"Partition(Config|TimeLimit)|BadConstraints|InvalidQOS|\w+Max\w+Per(Job|Node)")
ENDINGS = {
    "TIMEOUT": "Raise --time in sbatch_args, and run",
    "DEADLINE": "Move --deadline in sbatch_args, and run",
    "OUT_OF_MEMORY": "Raise --mem in sbatch_args, and run",
    **dict.fromkeys(("CANCELLED", "FAILED", "NODE_FAIL", "BOOT_FAIL", "PREEMPTED", "REVOKED"), "Run"),
}


@dataclass
class Submission:
    node: StepNode
    folder: Path
    since: float
    gone_since: float | None = None


class SlurmPlugin:
    """Takes the place of Nipype's plugin, which gives up the whole graph at the first job that Slurm ends."""

    def __init__(self, options: SlurmOptions, threads: int, notify: Notify, say: Callable[[str], None]) -> None:
        self.plugin_args: dict[str, object] = {}
        self._options, self._threads, self._notify, self._say = options, threads, notify, say
        self._jobs: dict[str, Submission] = {}
        self._said: set[str] = set()

    def run(self, graph: Any, config: object, updatehash: bool = False) -> None:
        if not shutil.which("sbatch"):
            raise InputError("--plugin SLURM needs sbatch, which is not on the PATH. Run this on a login node.")
        self._cancel_strays(graph)
        self._frontier, asked = Frontier(graph, self._notify), time.monotonic()
        try:
            while self._frontier.ready or self._jobs:
                self._submit_ready()
                time.sleep(POLL_SECONDS)
                if self._jobs and time.monotonic() - asked > SQUEUE_SECONDS:
                    self._ask_slurm()
                    asked = time.monotonic()
                for number in list(self._jobs):
                    self._collect(number)
        finally:
            self._cancel_all(graph)

    def _submit_ready(self) -> None:
        for node in sorted(self._frontier.ready, key=lambda node: node.graph_name):
            if len(self._jobs) >= self._options.max_jobs:
                return
            try:
                self._jobs[self._submit(node)] = Submission(node, _job_folder(node), time.monotonic())
                self._frontier.start(node)
            except (SlurmError, OSError) as error:
                if isinstance(error, SlurmError) and error.queue_is_full and self._jobs:
                    self._say_once(f"Slurm takes no more jobs for now, so steps wait their turn: {error}")
                    time.sleep(SQUEUE_SECONDS)
                    return
                with suppress(OSError):
                    (_job_folder(node) / NAME).unlink()
                refusal = TractlapseError(f"Slurm refused the job: {error}. Check sbatch_args in --use-plugin.")
                node.record_failure(refusal if isinstance(error, SlurmError) else error)
                self._frontier.start(node)
                self._frontier.finish(node, succeeded=False)

    def _submit(self, node: StepNode) -> str:
        script, name = self._write_job(node)
        request = self._options.request(self._threads if node.interface.cost.threaded else 1, node.mem_gb)
        for attempt in range(self._options.max_tries):
            try:
                return slurm.submit(script, name, request, self._options)
            except SlurmError as error:
                if not error.may_pass:
                    raise
                self._say_once(f"sbatch failed, and is tried again: {error}")
            time.sleep(self._options.retry_timeout * (attempt + 1))
            with suppress(SlurmError):
                # A submission that timed out may have arrived all the same.
                slurm.cancel_named(name, self._options.clusters)
        return slurm.submit(script, name, request, self._options)

    def _write_job(self, node: StepNode) -> tuple[Path, str]:
        folder, name = _job_folder(node), f"{node.graph_name}.{node.name}.{uuid.uuid4().hex[:8]}"
        shutil.rmtree(folder, ignore_errors=True)
        write_text(folder / NAME, name)
        (folder / TICKET).write_bytes(pickle.dumps(node))
        carried = [f"{key}={value}" for key, value in os.environ.items() if CARRIED.fullmatch(key)]
        command = shlex.join(["env", *carried, sys.executable, "-P", "-m", __name__, str(folder)])
        write_text(folder / "job.sh", f"{self._options.template.rstrip()}\n{command}\n")
        return folder / "job.sh", name

    def _collect(self, number: str) -> bool:
        """Finish the job's step if it left a receipt. Listing the folder gets past NFS's memory of absent files."""
        folder = self._jobs[number].folder
        if arrived := folder.is_dir() and any(path.name == RECEIPT for path in folder.iterdir()):
            self._finish(number, succeeded=(folder / RECEIPT).read_text() == "done")
        return arrived

    def _finish(self, number: str, *, succeeded: bool) -> None:
        job = self._jobs.pop(number)
        for name in (NAME, TICKET):
            (job.folder / name).unlink(missing_ok=True)
        self._frontier.finish(job.node, succeeded=succeeded)

    def _ask_slurm(self) -> None:
        try:
            states = slurm.job_states(self._jobs)
        except SlurmError as error:
            self._say_once(f"squeue failed, so the jobs are taken to be still running: {error}")
            return
        for number, job in list(self._jobs.items()):
            if not self._collect(number) and (why := self._why_lost(number, states.get(number))):
                job.node.record_failure(TractlapseError(f"{why} the same command again.{_last_words(job, number)}"))
                self._finish(number, succeeded=False)

    def _why_lost(self, number: str, found: JobState | None) -> str:
        """Why a job without a receipt will never leave one; empty while it may."""
        job, now = self._jobs[number], time.monotonic()
        if found is None or found.state == "COMPLETED":
            job.gone_since = job.gone_since or now
            return f"Slurm job {number} ended without a result. Run" if now - job.gone_since > LAG_SECONDS else ""
        job.gone_since, limits = None, f"time limit {found.time_limit}, memory {found.memory}"
        if found.state in ENDINGS:
            reason = "" if found.reason == "None" else f"{found.reason}; "
            return f"Slurm ended job {number} as {found.state} ({reason}{limits}). {ENDINGS[found.state]}"
        if found.state == "PENDING" and NEVER_STARTS.match(found.reason):
            with suppress(SlurmError):
                slurm.cancel([number])
            return f"Slurm can never start job {number} ({found.reason}; {limits}). Change sbatch_args, and run"
        if found.state == "PENDING" and now - job.since > LONG_WAIT_SECONDS:
            self._say_once(f"Jobs are waiting in Slurm's queue ({found.reason}).")
        return ""

    def _cancel_all(self, graph: Any) -> None:
        if self._jobs:
            try:
                slurm.cancel(self._jobs)
            except SlurmError as error:
                numbers = " ".join(number.partition(";")[0] for number in self._jobs)
                where = f"-M {self._options.clusters} " if self._options.clusters else ""
                self._say(f"{error}. End the remaining jobs with: scancel {where}{numbers}")
                return
            self._say(f"Cancelled the Slurm jobs {' '.join(self._jobs)}.")
        for job in self._jobs.values():
            (job.folder / NAME).unlink(missing_ok=True)
        self._cancel_strays(graph)

    def _cancel_strays(self, graph: Any) -> None:
        """Jobs whose numbers are unknown: of a run that was killed, or interrupted within `sbatch`."""
        for path in (path for node in graph if (path := _job_folder(node) / NAME).exists()):
            try:
                slurm.cancel_named(path.read_text(), self._options.clusters)
                path.unlink()
            except SlurmError as error:
                self._say(f"{error}. If it still runs, end a leftover job with: scancel --name={path.read_text()}")

    def _say_once(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            self._say(message)


def _job_folder(node: StepNode) -> Path:
    """Beside the node's own folder, which Nipype empties when the step starts."""
    return Path(node.output_dir()).with_name(".jobs") / str(node.name)


def _last_words(job: Submission, number: str) -> str:
    log = job.folder / f"slurm-{number.partition(';')[0]}.out"
    with suppress(OSError, IndexError):
        return f" Its log, {log}, ends: {log.read_text(errors='replace').strip().splitlines()[-1][:300]}"
    return ""


def run_job(folder: Path) -> None:
    """Within the job. It succeeds even if its step fails, so that a failed job is always Slurm's to explain."""
    node: StepNode = pickle.loads((folder / TICKET).read_bytes())
    node.inputs.num_threads = int(os.environ.get("SLURM_CPUS_PER_TASK") or 1)
    write_text(folder / RECEIPT, "done" if node.run_recorded() else "failed")


if __name__ == "__main__":
    run_job(Path(sys.argv[1]))
