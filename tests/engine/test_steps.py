"""The engine on steps that take no time, so that every kind of damage can be tried."""

import ast
import os
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

from tractlapse.core.subjects import Source
from tractlapse.interfaces.steps.fingerprint import digest_of, imports_in
from tractlapse.settings.differential import Differential

pytestmark = pytest.mark.slow

ROOT = Path(__file__).resolve().parents[2]
TOY_STEPS = """
    import os, signal, time
    from pathlib import Path
    from tractlapse.interfaces.steps.base import export, step
    from tractlapse.toy import double

    @step()
    def count(source):
        return double(len(source.path.read_text()))

    @step(base_gb=1)
    def add(numbers, extra, threads):
        start = time.time()
        time.sleep(float(os.environ.get("NAP", 0)))
        with open("/".join([os.environ["HERE"], "spans"]), "a") as spans:
            print(start, time.time(), threads, file=spans)
        if os.environ.get("KILL") == str(extra):
            os.kill(os.getpid(), signal.SIGKILL)
        return sum(numbers.values()) + extra

    @export
    def publish(folder, total, name):
        (folder / name).write_text(str(total))
"""
TOY_RUN = """
    import os, sys
    from pathlib import Path
    from tractlapse.cli.values import settings_from
    from tractlapse.interfaces import toy
    from tractlapse.core.subjects import Source
    from tractlapse.workflows.engine.running import Engine
    from tractlapse.workflows.engine.graph import Folders, Graph

    here, settings = Path(os.environ["HERE"]), settings_from(dict(pair.split("=") for pair in sys.argv[1:]))
    folders, graphs = Folders(here / "out", here / "work"), []
    for extra, name in enumerate("ab"):
        graphs.append(graph := Graph(name, settings, folders))
        counted = graph.add(toy.count, source=Source(here / "input"))
        graph.add(toy.publish, total=graph.add(toy.add, numbers={"x": counted}, extra=extra), name=name)
    (logs := here / str(os.getpid())).mkdir()
    for one in Engine(settings.running, folders.work, logs, lambda outcome: None).run(graphs).values():
        print(f"{one.graph}/{one.step}", one.status)
"""


@pytest.fixture
def toy(tmp_path):
    """A copy of the package with toy steps in it, whose code a test may change."""
    package = shutil.copytree(ROOT / "tractlapse", tmp_path / "code/tractlapse")
    for folder in ("cli", "workflows", "interfaces"):
        shutil.copytree(ROOT / folder, package / folder)
    (package / "toy.py").write_text("def double(n):\n    return 2 * n\n")
    (package / "interfaces/toy.py").write_text(textwrap.dedent(TOY_STEPS))
    here = tmp_path / "here"
    here.mkdir()
    (here / "input").write_text("12345")

    def run(*settings, status="ran", folder=here, **environment):
        script = [sys.executable, "-c", textwrap.dedent(TOY_RUN), *settings]
        environment = os.environ | environment | {"HERE": str(folder)}
        done = subprocess.run(script, cwd=package.parent, env=environment, capture_output=True, text=True, timeout=200)
        assert done.returncode == 0, done.stderr
        return sorted(line.split()[0] for line in done.stdout.splitlines() if line.endswith(status))

    run.here, run.package = here, package
    run.totals = lambda: [(here / "out" / name).read_text() for name in "ab"]
    return run


def test_changed_input_or_code_is_never_served_from_the_cache(toy):
    assert len(toy()) == 6
    assert (toy(), toy.totals()) == ([], ["10", "11"])
    (toy.here / "input").write_text("54321")
    assert toy() == ["a/count", "b/count"]  # the same count, so nothing after it reruns
    (toy.package / "toy.py").write_text("def double(n):\n    return 3 * n + 0\n")
    assert (len(toy()), toy.totals()) == (6, ["15", "16"])


def test_moved_folders_resume_and_deleted_outputs_come_back(toy):
    toy()
    moved = toy.here.rename(toy.here.with_name("moved é"))
    (moved / "out/a").unlink()
    assert toy(folder=moved) == ["a/publish"]
    assert (moved / "out/a").read_text() == "10"


@pytest.mark.parametrize("damage", [Path.unlink, lambda path: os.truncate(path, path.stat().st_size // 2)])
def test_damage_to_any_cache_file_is_repaired(toy, damage):
    toy()
    steps = toy.here / "work/steps"
    for path in (steps / "a/count/result.bin", steps / "a/add/result_add.pklz", steps / "b/count/step.json"):
        damage(path)
    damage(steps / "b/add/digest.json")  # only a memo
    assert (toy(), toy.totals()) == (["a/add", "a/count", "b/count"], ["10", "11"])


@pytest.mark.parametrize("engine", ["engine=nipype", "plugin=MultiProc", "engine=pydra"])
def test_a_killed_worker_fails_its_step_and_the_next_run_finishes(toy, engine):
    assert "b/add" in toy(engine, "nprocs=1", status="failed", KILL="1")
    assert not (toy.here / "out/b").exists()
    assert "b/add" in toy(engine)
    assert toy.totals() == ["10", "11"]


@pytest.mark.parametrize(
    ("limits", "together"), [(["nprocs=2"], True), (["nprocs=1"], False), (["nprocs=2", "mem=1.5G"], False)]
)
def test_cores_and_memory_are_kept_to(toy, limits, together):
    toy(*limits, NAP="2")
    first, second = sorted(
        [float(word) for word in line.split()] for line in (toy.here / "spans").read_text().splitlines()
    )
    assert (second[0] < first[1]) == together
    assert not together or first[2] + second[2] == 2


def test_keys_see_the_last_digit_of_a_float_but_not_where_a_file_lies():
    assert digest_of(Differential(change_threshold=30.0)) != digest_of(Differential(change_threshold=30.0 + 1e-13))
    assert (
        digest_of(Source(Path("/a"), "1")) == digest_of(Source(Path("/b"), "1")) != digest_of(Source(Path("/a"), "2"))
    )


def test_a_compiled_kernel_notices_a_change_in_a_kernel_that_it_calls(tmp_path):
    header = "from tractlapse.core.compiled import kernel\n"
    (tmp_path / "outer.py").write_text(
        f"{header}from inner import value\n@kernel\ndef twice():\n    return 2 * value()\n"
    )
    for value in (1, 20):
        (tmp_path / "inner.py").write_text(f"{header}@kernel\ndef value():\n    return {value}\n")
        script = [sys.executable, "-c", "import outer; print(outer.twice())"]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        assert int(subprocess.check_output(script, cwd=tmp_path, env=environment)) == 2 * value


def test_the_fingerprint_finds_every_import_that_python_does():
    for path in (
        path for top in ("cli", "workflows", "interfaces", "tractlapse") for path in (ROOT / top).rglob("*.py")
    ):
        nodes, found = list(ast.walk(ast.parse(path.read_text()))), set(imports_in(path.read_text()))
        names = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
        for node in (node for node in nodes if isinstance(node, ast.ImportFrom)):
            names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        assert {name for name in names if name.startswith("tractlapse.")} <= found, path
