"""Run by `make test-container`, on the real Apptainer."""

import json
import os
import subprocess

import pytest

from tractlapse.simulate.samples import write_cohort
from validation.common.running import steps, table

IMAGE = os.environ.get("TRACTLAPSE_IMAGE")
pytestmark = pytest.mark.skipif(not IMAGE, reason="run by `make test-container`")


@pytest.fixture(scope="module")
def bids(tmp_path_factory):
    return write_cohort(tmp_path_factory.mktemp("bids"), {"sub-01": "patient", "sub-02": "control"})


def contained(bids, out, *arguments, verb="run", flags=("--containall", "--no-home"), **environment):
    sealed = ["--userns", *flags, "--net", "--network", "none", "-B", f"{bids}:/data:ro", "-B", f"{out}:/out"]
    command = ["apptainer", verb, *sealed, IMAGE, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_sandbox_is_what_it_claims(bids, tmp_path):
    probe = 'touch /data/x || echo read-only; touch "$HOME/x" || echo no-home; grep -c : /proc/net/dev'
    assert contained(bids, tmp_path, "sh", "-c", probe, verb="exec").split() == ["read-only", "no-home", "1"]


def test_a_pair_runs_without_compiling_a_kernel(bids, tmp_path):
    scans = [f"/data/sub-01/{session}/dwi/sub-01_{session}_dwi.nii.gz" for session in ("ses-2", "ses-10")]
    said = contained(bids, tmp_path, "pair", *scans, "-o", "/out", "--seeds", 50000, APPTAINERENV_NUMBA_DEBUG_CACHE="1")
    assert json.loads((tmp_path / "summary.json").read_text())["verdict"] == "change"
    assert "data loaded" in said
    assert "data saved" not in said


def test_a_cohort_runs_and_resumes(bids, tmp_path):
    for level in ("participant", "group"):
        contained(bids, tmp_path, "/data", "/out", level, "--seeds", 50000)
    assert [row["verdict"] for row in table(tmp_path / "group/differential.tsv")] == ["change", "no-change"]
    contained(bids, tmp_path, "/data", "/out", "participant", "--seeds", 50000)
    assert steps(tmp_path) == []


def test_the_hosts_packages_do_not_leak_in_even_without_containall(bids, tmp_path):
    (tmp_path / "argparse.py").write_text("raise SystemExit('leaked')")
    assert "tractlapse" in contained(bids, tmp_path, "--version", flags=(), PYTHONPATH="/out")
