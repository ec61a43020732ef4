"""A cohort of steps that take no time: `python -m tests.engine.toys FOLDER SUBJECTS [setting=value ...]`."""

import os
import signal
import sys
import time
from pathlib import Path

from tractlapse.interfaces.steps.base import step


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.1)


@step()
def first(subject, here, threads):
    """What it does depends on the subject's name."""
    Path(here, f"{subject}.started").write_text(f"{os.getpid()} {threads} {os.environ.get('TRX_TMPDIR')}")
    if subject == "killed":
        os.kill(os.getpid(), signal.SIGKILL)
    if subject == "waits":
        wait_until(Path(here, "go").exists)
    return subject


@step()
def second(earlier):
    return earlier.upper()


@step()
def follow(earlier, threads):
    return threads


@step(base_gb=5.0)
def hold_scan(earlier, threads):
    began = time.time()
    time.sleep(0.1)
    return began, time.time(), threads


def run(here, subjects, progress=None, *, extend=None, **values):
    from tests.engine import toys  # not __main__, which a worker could not import
    from tractlapse.cli.terminal import Terminal
    from tractlapse.cli.values import settings_from
    from tractlapse.workflows.engine.graph import Folders, Graph
    from tractlapse.workflows.engine.session import Session

    settings, folders = settings_from(values), Folders(here / "out", here / "work")
    here.mkdir(exist_ok=True)
    graphs = [Graph(subject, settings, folders) for subject in subjects]
    for graph in graphs:
        graph.add(toys.second, earlier=graph.add(toys.first, subject=graph.name, here=str(here)))
        if extend:
            extend(graph)
    outcomes = Session(settings, folders, progress or Terminal(verbose=True)).execute(graphs)
    return {f"{one.graph}/{one.step}": one for one in outcomes}


def command(here, subjects, **values):
    return [sys.executable, "-m", __name__, str(here), ",".join(subjects), *(f"{k}={v}" for k, v in values.items())]


def statuses(outcomes):
    return {name: one.status for name, one in outcomes.items()}


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    run(Path(sys.argv[1]), sys.argv[2].split(","), **dict(pair.split("=") for pair in sys.argv[3:]))
