"""The cores and memory that this process is granted."""

import math
import os
import re
from dataclasses import dataclass
from pathlib import Path

from tractlapse.core.errors import InputError
from tractlapse.settings.running import Running

MEMORY_SHARE = 0.9
GB_PER_UNIT = {"k": 2**-20, "m": 2**-10, "": 2**-10, "g": 1, "t": 2**10}


@dataclass(frozen=True)
class Resources:
    cores: int
    step_threads: int
    memory_gb: float

    @classmethod
    def of(cls, settings: Running) -> "Resources":
        cores = settings.nprocs or granted_cores()
        memory = parse_memory(settings.mem) if settings.mem else MEMORY_SHARE * granted_memory_gb()
        return cls(cores, min(cores, settings.omp_nthreads or cores), memory)


def parse_memory(text: str) -> float:
    """GB from `8G`, `8 GB`, `1.5g` or a bare number of MB."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?)\s*([kmgt]?)(?:i?b)?", text.strip().lower())
    if not match or not float(match[1]):
        raise InputError(f"--mem is {text!r}; give a size such as 8G or 8000M.")
    return float(match[1]) * GB_PER_UNIT[match[2]]


def granted_cores(system: Path = Path("/")) -> int:
    limits = [float(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)]
    limits += _numbers(os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", ""))
    for group in _control_groups(system):
        quota = _numbers(_read(group / "cpu.max", group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us"))
        limits += [quota[0] / quota[1]] if len(quota) == 2 else []
    return max(1, math.floor(min(limits)))


def granted_memory_gb(system: Path = Path("/")) -> float:
    limits = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))]
    limits += [mb * 2**20 for mb in _numbers(os.environ.get("SLURM_MEM_PER_NODE", ""))]
    limits += [mb * 2**20 * granted_cores(system) for mb in _numbers(os.environ.get("SLURM_MEM_PER_CPU", ""))]
    for group in _control_groups(system):
        limits += _numbers(_read(group / "memory.max", group / "memory.high", group / "memory.limit_in_bytes"))
    return min(limits) / 2**30


def _control_groups(system: Path) -> list[Path]:
    """This process's cgroups, version 1 or 2, and their parents, whose limits bind too."""
    groups = []
    for line in _read(system / "proc/self/cgroup").split():
        _, controllers, name = [*line.split(":", 2), "", ""][:3]
        own = Path(name.lstrip("/"))
        groups += [system / "sys/fs/cgroup" / controllers / part for part in (own, *own.parents)]
    return groups


def _read(*paths: Path) -> str:
    return " ".join(path.read_text() for path in paths if os.access(path, os.R_OK))


def _numbers(text: str) -> list[float]:
    """The positive whole numbers in `text`; "max", -1 and 0 all mean no limit."""
    return [float(word) for word in text.split() if word.isdigit() and int(word)]
