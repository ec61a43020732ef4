"""Workers that die, are spawned or are orphaned, and folders with awkward names."""

import os
import subprocess
from pathlib import Path

import numpy as np
import psutil
import pytest

from tests.engine import toys
from tractlapse.cli.terminal import Terminal
from tractlapse.core.geometry import Grid
from tractlapse.core.streamlines import Streamlines
from tractlapse.interfaces.steps.base import step
from tractlapse.io.results.derivatives import write_tracts
from tractlapse.io.storage import store

ROOT = Path(__file__).resolve().parents[2]
ENGINES = [{}, {"engine": "pydra"}, {"plugin": "Linear"}]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", ["run [1]", "a*b?", "[!x]{é} 100%"])
def test_no_name_of_a_folder_turns_resuming_off(tmp_path, engine, name):
    assert set(toys.statuses(toys.run(tmp_path / name, "a", **engine)).values()) == {"ran"}
    assert set(toys.statuses(toys.run(tmp_path / name, "a", **engine)).values()) == {"cached"}


@pytest.mark.parametrize("engine", ENGINES[:2])
def test_a_killed_worker_costs_only_its_subject_and_progress_is_live(tmp_path, engine):
    class Watcher(Terminal):
        def step(self, outcome):
            if outcome.status == "failed":  # `waits` can end only if this is heard while it runs
                (tmp_path / "go").touch()

    outcomes = toys.run(tmp_path, ["waits", "killed", "z"], Watcher(verbose=False), nprocs=3, mem="8G", **engine)
    lost = {name: status for name, status in toys.statuses(outcomes).items() if status != "ran"}
    assert lost == {"killed/first": "failed", "killed/second": "skipped"}
    assert "killed for memory" in outcomes["killed/first"].error


@pytest.mark.parametrize(("lengths", "threads"), [((4, 1), 2), ((4, 3), 1)])
def test_cores_are_shared_only_with_a_step_that_has_nearly_as_much_after_it(tmp_path, lengths, threads):
    def two_chains(graph):
        for chain, length in zip(("long", "short"), lengths, strict=True):
            node = graph.nodes["second"]
            for link in range(length):
                node = graph.add(toys.follow, f"{chain}{link}", earlier=node)

    toys.run(tmp_path, "a", extend=two_chains, nprocs=2, mem="8G")
    assert store.load(tmp_path / "work/steps/a/long0_follow/result.bin") == threads


def test_a_subjects_very_large_scans_take_turns_with_all_cores_however_much_memory_there_is(tmp_path):
    def two_visits(graph):
        for visit in "xy":
            graph.add(toys.hold_scan, visit, earlier=graph.nodes["second"])

    toys.run(tmp_path, "a", extend=two_visits, nprocs=2, mem="64G")
    first, second = sorted(map(store.load, tmp_path.glob("work/steps/a/*_hold_scan/result.bin")))
    assert first[1] <= second[0]
    assert first[2] == second[2] == 2


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["nipype", "pydra", "MultiProc"])
def test_spawned_workers_print_nothing_but_progress(tmp_path, engine):
    (tmp_path / "plugin.yml").write_text("plugin: MultiProc\nplugin_args:\n  mp_context: spawn\n")
    chosen = {"use_plugin": tmp_path / "plugin.yml"} if engine == "MultiProc" else {"engine": engine}
    environment = os.environ | {"TRACTLAPSE_START_METHOD": "spawn"}
    done = subprocess.run(toys.command(tmp_path, "a", **chosen), cwd=ROOT, env=environment, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    assert [line.split(":")[0] for line in done.stdout.decode().splitlines()] == ["[  1/2] a first", "[  2/2] a second"]


@pytest.mark.slow
def test_a_worker_does_not_outlive_a_killed_command(tmp_path):
    with subprocess.Popen(toys.command(tmp_path, ["waits"]), cwd=ROOT) as process:
        toys.wait_until(lambda: (tmp_path / "waits.started").exists() and (tmp_path / "waits.started").read_text())
        worker = psutil.Process(int((tmp_path / "waits.started").read_text().split()[0]))
        process.kill()

    def ended():
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    toys.wait_until(ended, 20)


def test_streamlines_are_written_without_the_systems_temporary_folder(tmp_path, monkeypatch):
    @step()
    def write() -> None:
        lines = Streamlines.from_list([np.eye(3, dtype=np.float32)])
        write_tracts(tmp_path / "lines", lines, Grid((2, 2, 2), np.eye(4)), ["trx"])

    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "absent"))
    monkeypatch.delenv("TRX_TMPDIR", raising=False)
    with pytest.raises(FileNotFoundError):
        write.function()
    write().run(cwd=tmp_path)
    assert (tmp_path / "lines.trx").exists() and "TRX_TMPDIR" not in os.environ
