"""Talking to Slurm: what a step asks for, and `sbatch`, `squeue` and `scancel`. None of it needs `sacct`."""

import os
import re
import shlex
import subprocess
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tractlapse.core.errors import InputError, TractlapseError
from tractlapse.io.storage.text import read_text

COMMAND_SECONDS = 120
SPARE_GB = 0.5
MEMORY_OPTION = re.compile(r"--mem(-per-[cg]pu)?(=|$)")
CORES_OPTION = re.compile(r"--cpus-per-(task|gpu)(=|$)|-c\d*$")
MEMORY_VARIABLES = ("SBATCH_MEM_PER_NODE", "SBATCH_MEM_PER_CPU", "SBATCH_MEM_PER_GPU")
# When the submitting command is itself a job, these describe its allocation and not the step's.
OWN_ALLOCATION = ("SLURM_MEM_PER_", "SLURM_CPUS_PER_TASK", "SLURM_TRES_PER_TASK")
PASSING_TROUBLE = re.compile(r"timed out|temporarily|unable to contact|not available at the moment|try again", re.I)


class SlurmError(TractlapseError):
    """A command of Slurm's failed. The message is Slurm's own."""

    @property
    def may_pass(self) -> bool:
        return bool(PASSING_TROUBLE.search(str(self)))

    @property
    def queue_is_full(self) -> bool:
        return "MaxSubmit" in str(self)


@dataclass(frozen=True)
class SlurmOptions:
    """The `plugin_args`, under the names that Nipype's own plugin gives them."""

    sbatch_args: tuple[str, ...] = ()
    template: str = "#!/bin/bash"
    max_jobs: float = float("inf")
    max_tries: int = 5
    retry_timeout: float = 2.0
    jobid_re: str = r"Submitted batch job (\d+)|^(\d+)(?:;|$)"

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "SlurmOptions":
        readers: dict[str, Callable[[Any], object]] = {"sbatch_args": _words, "template": _template, "max_tries": int}
        readers |= {"max_jobs": _positive, "retry_timeout": _positive, "jobid_re": _pattern}
        values: dict[str, Any] = {}
        for name, read in readers.items():
            try:
                values |= {} if given.get(name) is None else {name: read(given[name])}
            except (ValueError, TypeError, OverflowError, re.error) as error:
                raise InputError(f"--use-plugin: {name} is {given[name]!r} ({error}). Correct it.") from error
        return cls(**values)

    @property
    def clusters(self) -> str:
        """Those that the user sends jobs to, with commas; empty for the local one."""
        given = re.findall(r"(?:^| )(?:--clusters?[= ]|-M ?)(\S+)", " ".join(self._users_words))
        return str(given[-1]) if given else os.environ.get("SBATCH_CLUSTERS", "")

    @property
    def _users_words(self) -> list[str]:
        """The template's directives, and then the arguments, which override them."""
        directives = [line.split()[1:] for line in self.template.splitlines() if line.startswith("#SBATCH")]
        return [*(word for line in directives for word in line), *self.sbatch_args]

    def request(self, cores: int, memory_gb: float) -> list[str]:
        """A step's cores and memory, but for what the user has set in any of Slurm's ways, some of which clash."""
        words = self._users_words
        own_memory = any(map(MEMORY_OPTION.match, words)) or any(map(os.environ.get, MEMORY_VARIABLES))
        return [
            *([] if any(map(CORES_OPTION.match, words)) else [f"--cpus-per-task={cores}"]),
            *([] if own_memory else [f"--mem={round(1024 * (memory_gb + SPARE_GB))}M"]),
        ]


@dataclass(frozen=True)
class JobState:
    state: str
    reason: str
    time_limit: str
    memory: str


def submit(script: Path, name: str, request: Sequence[str], options: SlurmOptions) -> str:
    """The job's number, and after a semicolon its cluster if sbatch names one.

    Its log lies beside the script, unless the user's arguments say otherwise.
    """
    log = f"{str(script.parent).replace('%', '%%')}/slurm-%j.out"
    said = _call("sbatch", f"--output={log}", *request, *options.sbatch_args, f"--job-name={name}", str(script))
    if not (found := re.search(options.jobid_re, said, re.MULTILINE)):
        cancel_named(name, options.clusters)
        raise SlurmError(f"sbatch gave no job number, but {said.strip()!r}")
    number = found[found.lastindex or 0]
    cluster = re.search(rf"{re.escape(number)}(?:;| on cluster )(\S+)", said)
    return f"{number};{cluster[1]}" if cluster else number


def job_states(numbers: Iterable[str]) -> dict[str, JobState]:
    """Of the jobs that Slurm still knows, which it does for some minutes after they end."""
    states: dict[str, JobState] = {}
    for cluster, own in _by_cluster(numbers).items():
        asked = ("--noheader", "--states=all", f"--jobs={','.join(own)}", "--format=%i|%T|%r|%l|%m")
        try:
            said = _call("squeue", *_on(cluster), *asked)
        except SlurmError as error:
            if "Invalid job id" in str(error):
                continue
            raise
        rows = (line.strip().split("|") for line in said.splitlines())
        states |= {f"{row[0]};{cluster}".rstrip(";"): JobState(*row[1:]) for row in rows if len(row) == 5}
    return states


def cancel(numbers: Iterable[str]) -> None:
    for cluster, own in _by_cluster(numbers).items():
        _call("scancel", *_on(cluster), "--quiet", *own)


def cancel_named(name: str, clusters: str = "") -> None:
    for cluster in clusters.split(","):
        _call("scancel", *_on(cluster), "--quiet", f"--user={os.getuid()}", f"--name={name}")


def _by_cluster(numbers: Iterable[str]) -> dict[str, list[str]]:
    jobs: dict[str, list[str]] = {}
    for number, _, cluster in (one.partition(";") for one in numbers):
        jobs.setdefault(cluster, []).append(number)
    return jobs


def _on(cluster: str) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []


def _call(*command: str) -> str:
    # A user's defaults for squeue and scancel, such as a partition, would hide jobs from them.
    hidden = (*OWN_ALLOCATION, "SQUEUE_", "SCANCEL_")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(hidden)}
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            env=environment,
            timeout=COMMAND_SECONDS,
            start_new_session=True,  # so that a second Ctrl-C does not stop scancel
        )
    except subprocess.TimeoutExpired:
        raise SlurmError(f"{command[0]} timed out after {COMMAND_SECONDS} s") from None
    except OSError as error:
        raise SlurmError(f"{command[0]} cannot be run ({error.strerror})") from error
    if done.returncode:
        raise SlurmError(" ".join(done.stderr.split()) or f"{command[0]} ended with status {done.returncode}")
    return done.stdout


def _words(value: Any) -> tuple[str, ...]:
    return tuple(shlex.split(" ".join(map(str, value)) if isinstance(value, list) else str(value)))


def _template(value: Any) -> str:
    """The head of each job's script, or a file that holds it."""
    text = str(value)
    if "\n" in text or text.startswith("#"):
        return text if text.startswith("#!") else f"#!/bin/bash\n{text}"
    return read_text(Path(text).expanduser())


def _pattern(value: Any) -> str:
    return re.compile(str(value)).pattern


def _positive(value: Any) -> float:
    if not float(value) > 0:
        raise ValueError("it must be above 0")
    return float(value)
