"""Kill a small cohort's run at random moments, resume it, and compare every result with an undisturbed run's.

A resumed run is killed again, until one reaches the end of the group level; then the cohort starts afresh.
`python -m validation.kills [KILLS]`
"""

import importlib
import multiprocessing
import os
import random
import shutil
import signal
import sys
import tempfile
import time
import zipfile
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil

from tractlapse.cli.main import main as tractlapse
from tractlapse.simulate.samples import write_cohort
from validation.common.measuring import print_table

OPTIONS = ("--analyses", "differential", "--seeds", 20000, "--preprocessed", "--nprocs", 1)
LEVELS = ("participant", "group")
WAYS = ("SIGKILL to all", "SIGKILL to all", "SIGKILL to the command", "SIGKILL to a worker", "SIGTERM", "Ctrl-C")
MEAN_SHARE = {"participant": 0.08, "group": 0.6}  # of a level's undisturbed work, that a run gets done before its kill
PATIENCE_SECONDS = 1200
SLOW_IMPORTS = ("tractlapse.cli.commands", "tractlapse.workflows.differential", "bids.layout")


def results(out: Path) -> dict[str, object]:
    """Every output but the logs. A .trx is an archive with dates, so its members are compared."""
    found: dict[str, object] = {}
    for path in sorted(out.rglob("*")):
        name = path.relative_to(out)
        if path.is_file() and name.parts[0] != "logs" and not any(part.startswith(".") for part in name.parts):
            found[str(name)] = _members(path) if path.suffix == ".trx" else path.read_bytes()
    return found


def _members(path: Path) -> dict[str, bytes]:
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def _command(root: Path, level: str) -> None:
    os.setsid()
    with (root / "said.txt").open("w") as said:
        for stream in (1, 2):
            os.dup2(said.fileno(), stream)
    sys.exit(tractlapse([str(word) for word in (root / "bids", root / "out", level, *OPTIONS)]))


class Attempt:
    """One run, in a process group of its own. Its clock starts when it has locked its subjects and begun its log.

    It is forked, since importing anew for each run would take most of the time.
    """

    def __init__(self, root: Path, level: str) -> None:
        logs, self.said = root / "out/logs", root / "said.txt"
        before = set(logs.glob("*"))
        self.process = multiprocessing.get_context("fork").Process(target=_command, args=(root, level))
        self.process.start()
        self.pid = self.process.pid or sys.exit("The run did not start.")
        while set(logs.glob("*")) == before and not self.ends_within(0.05):
            continue
        self.began = time.monotonic()

    def ends_within(self, seconds: float) -> bool:
        self.process.join(seconds)
        return self.process.exitcode is not None

    def finish(self) -> float:
        assert self.ends_within(PATIENCE_SECONDS) and self.process.exitcode == 0, self.said.read_text()
        return time.monotonic() - self.began

    def kill(self, way: str) -> bool:
        """False if the run ended well all the same, because the signal came too late."""
        if way == "SIGKILL to a worker":
            while not self._kill_worker() and not self.ends_within(0.02):
                continue
        elif way == "SIGKILL to the command":
            self.process.kill()
        else:
            os.killpg(self.pid, {"SIGTERM": signal.SIGTERM, "Ctrl-C": signal.SIGINT}.get(way, signal.SIGKILL))
        assert self.ends_within(PATIENCE_SECONDS), f"the run hangs after {way}"
        return self.process.exitcode != 0

    def _kill_worker(self) -> bool:
        with suppress(psutil.NoSuchProcess, IndexError):
            psutil.Process(self.pid).children()[0].kill()
            return True
        return False


def main(wanted: int = 100) -> int:
    chance, kills, wrong, passes = random.Random(0), Counter[tuple[str, str]](), set[str](), 0
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        write_cohort(root / "bids", {"sub-01": "patient", "sub-02": "control"})
        for module in SLOW_IMPORTS:
            importlib.import_module(module)
        seconds = {level: Attempt(root, level).finish() for level in LEVELS}
        reference = results(root / "out")
        # Records and reports tell of a failure until the run that mends it.
        lasting = {
            name: one for name, one in reference.items() if not name.endswith(("provenance.json", ".html", ".pdf"))
        }
        while kills.total() < wanted:
            shutil.rmtree(root / "out")
            for level in LEVELS:
                while True:
                    attempt, way = Attempt(root, level), chance.choice(WAYS)
                    delay = chance.expovariate(1 / (MEAN_SHARE[level] * seconds[level]))
                    if kills.total() == wanted or attempt.ends_within(delay) or not attempt.kill(way):
                        attempt.finish()
                        break
                    kills[level, way] += 1
                    wrong |= {name for name, one in results(root / "out").items() if lasting.get(name, one) != one}
            found, passes = results(root / "out"), passes + 1
            wrong |= {name for name in found.keys() | reference.keys() if found.get(name) != reference.get(name)}
            print(f"pass {passes}: {kills.total()} kills so far, {len(wrong)} files differ", flush=True)
    print_table(["Kill", *LEVELS], *([way, *(kills[level, way] for level in LEVELS)] for way in dict.fromkeys(WAYS)))
    print(f"{kills.total()} kills in {passes} passes. Of {len(reference)} files, {len(wrong)} ever differed.", *wrong)
    return int(bool(wrong))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
