"""Steps as jobs on a real Slurm. A job's script misbehaves before Python starts, which keeps these tests cheap."""

import os
import shutil
import signal
import subprocess
from pathlib import Path

import pytest
import yaml

from tests.engine import toys
from tractlapse.core.errors import InputError
from tractlapse.workflows.engine import slurm, slurm_commands
from tractlapse.workflows.engine.slurm_commands import SlurmOptions

pytestmark = pytest.mark.slow

ROOT = Path(__file__).resolve().parents[2]
needs_slurm = pytest.mark.skipif(not (os.environ.get("SLURM_CONF") or os.environ.get("CI")), reason="needs a Slurm")
MISHAPS = """#!/bin/bash
case $SLURM_JOB_NAME in
  cancelled.*) scancel $SLURM_JOB_ID; sleep 300;;
  late.*) scontrol update JobId=$SLURM_JOB_ID EndTime=now+1; sleep 300;;
  shot.*) kill -9 $$;;
  vanished.*) exit 0;;
  idle*) sleep 300;;
esac"""


def plugin(folder, **arguments):
    (folder / "slurm.yml").write_text(yaml.safe_dump({"plugin": "SLURM", "plugin_args": arguments}))
    return {"use_plugin": folder / "slurm.yml"}


def stand_in(folder, monkeypatch, name, script):
    """A command that comes first on the PATH. `$real` is the one that it hides."""
    path = folder / "bin" / name
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/bash\nreal={shutil.which(name)}\n{script}\n")
    path.chmod(0o755)
    monkeypatch.setenv("PATH", f"{path.parent}:{os.environ['PATH']}")


def queued(prefix):
    listed = subprocess.check_output(["squeue", "-h", "-t", "pending,running", "-o", "%j"], text=True)
    return [name for name in listed.split() if name.startswith(prefix)]


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))  # for jobs to find the toy steps
    monkeypatch.setattr(slurm, "SQUEUE_SECONDS", 1)
    monkeypatch.setattr(slurm, "LAG_SECONDS", 2)


@needs_slurm
def test_whatever_ends_a_job_costs_only_its_subject(tmp_path, monkeypatch, capsys):
    flaky = '[ -e "$0.failed" ] && exec $real "$@"\ntouch "$0.failed"\n{}\necho "Socket timed out" >&2; exit 1'
    stand_in(tmp_path, monkeypatch, "squeue", flaky.format(""))
    stand_in(tmp_path, monkeypatch, "sbatch", flaky.format('$real --begin=now+3600 "$@"'))  # it arrives all the same
    here, options = tmp_path / "my study [1] 100%j 'é'", plugin(tmp_path, template=MISHAPS, sbatch_args="--time=10")
    outcomes = toys.run(here, ["cancelled", "fine", "late", "shot", "vanished"], **options)
    assert [name for name, one in outcomes.items() if one.status == "ran"] == ["fine/first", "fine/second"]
    reasons = {"cancelled": "CANCELLED", "late": "TIMEOUT", "shot": "FAILED", "vanished": "without a result"}
    for subject, reason in reasons.items():
        assert reason in outcomes[f"{subject}/first"].error
        assert (outcomes[f"{subject}/first"].exit_status, outcomes[f"{subject}/second"].status) == (1, "skipped")
    assert "DUE TO TIME LIMIT" in outcomes["late/first"].error  # from the job's log
    assert "squeue failed" in capsys.readouterr().out
    assert queued("cancelled.") == []
    assert [log.read_text() for log in (here / "work/steps/fine").rglob("slurm-*.out")] == ["", ""]
    assert set(toys.statuses(toys.run(here, ["fine"], **options)).values()) == {"cached"}


@needs_slurm
@pytest.mark.parametrize(
    ("arguments", "reason"), [("--partition=nowhere", "invalid partition"), ("-c 4096", "PartitionConfig")]
)
def test_a_job_that_slurm_will_not_run_fails_with_slurms_reason(tmp_path, arguments, reason):
    assert reason in toys.run(tmp_path, ["refused"], **plugin(tmp_path, sbatch_args=arguments))["refused/first"].error
    assert queued("refused.") == []


@needs_slurm
def test_a_job_killed_for_memory_says_what_to_raise(tmp_path, monkeypatch):
    """The one-node Slurm does not enforce memory, so its answer is rewritten."""
    stand_in(tmp_path, monkeypatch, "squeue", '$real "$@" | sed s/FAILED/OUT_OF_MEMORY/')
    options = plugin(tmp_path, template=MISHAPS, sbatch_args="--mem-per-cpu=700M")
    error = toys.run(tmp_path, ["shot"], **options)["shot/first"].error
    assert "OUT_OF_MEMORY" in error and "memory 700M" in error and "Raise --mem" in error


@needs_slurm
@pytest.mark.parametrize(("values", "cores"), [({}, 1), ({"omp_nthreads": 48}, 48)])
def test_requests_do_not_depend_on_the_submitting_host(tmp_path, monkeypatch, values, cores):
    monkeypatch.setattr("tractlapse.workflows.engine.resources.granted_cores", lambda *_: 7)
    stand_in(tmp_path, monkeypatch, "sbatch", 'echo "$@" >&2; exit 1')
    assert f"--cpus-per-task={cores} " in toys.run(tmp_path, "a", **plugin(tmp_path), **values)["a/first"].error


@needs_slurm
def test_no_job_outlives_ctrl_c_or_the_run_after_a_kill(tmp_path):
    command = toys.command(tmp_path, ["idle1", "idle2", "idle3"], **plugin(tmp_path, template=MISHAPS))
    with subprocess.Popen(command, cwd=ROOT) as killed:
        toys.wait_until(lambda: len(queued("idle")) == 3)
        killed.kill()
    strays = set(queued("idle"))
    with subprocess.Popen(command, cwd=ROOT, stderr=subprocess.DEVNULL) as interrupted:
        toys.wait_until(lambda: len(set(queued("idle")) - strays) == 3)
        interrupted.send_signal(signal.SIGINT)
    assert (len(strays), queued("idle")) == (3, [])


@pytest.mark.parametrize(
    ("given", "asked"),
    [
        ({}, ["--cpus-per-task=2", "--mem=1536M"]),
        ({"sbatch_args": "--mem-bind=local --comment='--mem now'"}, ["--cpus-per-task=2", "--mem=1536M"]),
        ({"sbatch_args": "--mem-per-cpu 2G"}, ["--cpus-per-task=2"]),
        ({"sbatch_args": ["--mem=2G", "-c4"]}, []),
        ({"template": "#!/bin/sh\n#SBATCH --mem-per-cpu=2G\n#SBATCH -c 8"}, []),
    ],
)
def test_the_users_own_requests_replace_ours(given, asked):
    assert SlurmOptions.of(given).request(2, 1.0) == asked


@pytest.mark.parametrize("given", [{"max_jobs": 0}, {"max_jobs": "many"}, {"sbatch_args": "'"}, {"jobid_re": "("}])
def test_bad_plugin_arguments_are_named(given):
    with pytest.raises(InputError, match=next(iter(given))):
        SlurmOptions.of(given)


@needs_slurm
@pytest.mark.parametrize(
    ("request_", "granted"),
    [
        ("-c 2 --mem-per-cpu=300M", "--nprocs 2 --mem 600"),
        ("-c 1 --mem=0", "--nprocs 1"),
        ("", "--nprocs 2 --mem 8192"),
    ],
)
def test_the_example_submits_subjects_and_then_the_group(tmp_path, monkeypatch, request_, granted):
    """A stand-in for the command notes its arguments, and fails for one subject."""
    for subject in ("sub-01", "sub-02"):
        (tmp_path / "my bids" / subject).mkdir(parents=True)
    stand_in(tmp_path, monkeypatch, "tractlapse", 'echo "${@:3}" >>"$2/calls"; [ "$5" != sub-01 ]')
    submit, calls = [ROOT / "containers/slurm-submit.sh", "my bids", "my out", "-v"], tmp_path / "my out/calls"
    subprocess.run(submit, cwd=tmp_path, env=os.environ | {"SBATCH_ARGS": request_}, check=True)
    toys.wait_until(lambda: calls.exists() and "group" in calls.read_text(), 600)
    *subjects, group = calls.read_text().splitlines()
    assert sorted(subjects) == [f"participant --participant-label sub-0{n} {granted} -v" for n in (1, 2)]
    assert group == f"group {granted} -v"


@pytest.mark.parametrize("answer", ["Submitted batch job 7 on cluster far", "7;far"])
def test_a_job_on_another_cluster_is_asked_for_and_cancelled_there(tmp_path, monkeypatch, answer):
    stand_in(tmp_path, monkeypatch, "sbatch", f'echo "{answer}"')
    stand_in(
        tmp_path, monkeypatch, "squeue", '[ "$1" = --clusters=far ] && printf "CLUSTER: far\\n7|RUNNING|None|1|1G"'
    )
    stand_in(tmp_path, monkeypatch, "scancel", f'echo "$1" >>"{tmp_path}/cancelled"')
    options = SlurmOptions.of({"sbatch_args": "-M far"})
    job = slurm_commands.submit(tmp_path / "job.sh", "name", [], options)
    assert slurm_commands.job_states([job])[job].state == "RUNNING"
    slurm_commands.cancel([job])
    slurm_commands.cancel_named("name", options.clusters)
    assert (tmp_path / "cancelled").read_text().split() == ["--clusters=far"] * 2


@pytest.mark.parametrize(
    ("reason", "final"), [("PartitionNodeLimit", False), ("InvalidAccount", False), ("PartitionTimeLimit", True)]
)
def test_a_job_waits_while_its_reason_can_pass(tmp_path, monkeypatch, reason, final):
    stand_in(tmp_path, monkeypatch, "scancel", "true")
    runner = slurm.SlurmPlugin(SlurmOptions(), 1, print, print)
    runner._jobs["7"] = slurm.Submission(None, tmp_path, 0)
    assert bool(runner._why_lost("7", slurm_commands.JobState("PENDING", reason, "1", "1G"))) == final
