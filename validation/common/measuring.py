"""Timing the command, printing tables, and running scripts in turn."""

import subprocess
import sys
import time
import timeit
from dataclasses import dataclass
from pathlib import Path

import psutil

from validation.common.releases import ROOT, Release
from validation.common.running import command

SHARED = ROOT.parent / "shared"
DATA = SHARED / "data"
LEAST_PAUSE, WATCHING_SHARE = 0.25, 0.02  # adding up pages takes a core from the command, so it is rationed


@dataclass(frozen=True)
class Usage:
    seconds: float
    peak_gb: float  # of all processes together, with shared pages counted once


def measured(*arguments: object, release: Release | None = None) -> Usage:
    """Of today's command, unless a release is given."""
    where = {"cwd": release.site, "env": release.environment} if release else {}
    start, peak, pause = time.perf_counter(), 0, LEAST_PAUSE
    process = psutil.Popen(command(*arguments), stdout=subprocess.DEVNULL, **where)
    while True:
        try:
            status = process.wait(pause)
        except psutil.TimeoutExpired:
            asked = time.process_time()
            peak = max(peak, _memory(process))
            pause = max(LEAST_PAUSE, (time.process_time() - asked) / WATCHING_SHARE)
        else:
            assert status == 0, f"exit {status}: {arguments}"
            return Usage(time.perf_counter() - start, peak / 2**30)


def megabytes(folder: Path, hidden: bool = False) -> float:
    """Of its files, without those in hidden folders such as the work folder unless asked."""
    files = (path for path in folder.rglob("*") if path.is_file())
    kept = (path for path in files if hidden or not path.relative_to(folder).parts[0].startswith("."))
    return sum(path.stat().st_size for path in kept) / 1e6


def _memory(process: psutil.Process) -> int:
    try:
        return sum(one.memory_full_info().pss for one in [process, *process.children(recursive=True)])
    except psutil.Error:
        return 0


def seconds(work, repeats: int = 3) -> float:
    return min(timeit.repeat(work, number=1, repeat=repeats))


def print_table(*rows: list[object]) -> None:
    for row in [rows[0], ["---"] * len(rows[0]), *rows[1:]]:
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def run_scripts(package: str, names: list[str]) -> int:
    """Each script in a process of its own, one after the other so that none disturbs another."""
    if not SHARED.is_dir():
        sys.exit(f"These scripts need the real scans in {SHARED}.")
    failed = []
    for name in names:
        print(f"\n## {name}\n", flush=True)
        failed += [name] * bool(subprocess.run([sys.executable, "-m", f"{package}.{name}"], cwd=ROOT).returncode)
    if failed:
        print(f"Failed: {', '.join(failed)}")
    return int(bool(failed))
