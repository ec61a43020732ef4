import hashlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from bids import BIDSLayout

from tractlapse.io.results.naming import Naming
from tractlapse.simulate.dataset import write_visit
from tractlapse.simulate.samples import small_scan, write_cohort
from validation.common.running import command, steps, table, tractlapse

pytestmark = pytest.mark.slow

OPTIONS = ("--analyses", "differential", "--seeds", 20000)
GROUPS = {"sub-01": "=<b>patient</b>", "sub-02": "control"}
needs_slurm = pytest.mark.skipif(not (os.environ.get("SLURM_CONF") or os.environ.get("CI")), reason="needs a Slurm")


def level(root, name, *options, expect=0):
    return tractlapse(root / "bids", root / "out", name, *OPTIONS, *options, expect=expect)


def tables(root):
    return [(root / "out/group" / name).read_text() for name in ("differential.tsv", "differential_fdr.tsv")]


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """Made by two jobs at once, which share the output and work folders."""
    root = tmp_path_factory.mktemp("cohort")
    write_cohort(root / "bids", GROUPS)
    each = [
        (root / "bids", root / "out", "participant", *OPTIONS, "--participant-label", label)
        for label in ("01", "sub-02")
    ]
    jobs = [subprocess.Popen(command(*arguments, "--nprocs", 1), stdout=subprocess.DEVNULL) for arguments in each]
    assert [job.wait(600) for job in jobs] == [0, 0]
    level(root, "group")
    return root


@pytest.fixture
def finished(reference, tmp_path):
    return shutil.copytree(reference, tmp_path / "copy")


@pytest.fixture
def fresh(finished):
    shutil.rmtree(finished / "out")
    return finished


def test_the_group_tables_and_map(reference):
    patient, control = table(reference / "out/group/differential.tsv")
    assert list(patient.values())[:4] == ["sub-01", "ses-10", "ses-2", "200"]
    assert (patient["verdict"], control["verdict"], control["fdr"]) == ("change", "no-change", "n/a")
    rates = table(reference / "out/group/differential_fdr.tsv")
    assert {row["group"] for row in rates} == {"'=<b>patient</b>"}
    assert float(rates[57]["volume_mm3"]) == pytest.approx(float(patient["decrease_volume_mm3"]))
    counts = nib.load(next((reference / "out/group").glob("*frequency.nii.gz")))
    centre = nib.affines.apply_affine(counts.affine, np.argwhere(counts.get_fdata())).mean(0)
    assert np.linalg.norm(centre - (-38, -22, 25)) < 15  # the phantom's left arcuate
    assert "<b>patient" not in (reference / "out/group.html").read_text()


def test_outputs_are_a_derivative_dataset_with_provenance(reference):
    layout = BIDSLayout(reference / "out", validate=False, is_derivative=True)
    assert layout.description["GeneratedBy"][0]["Name"] == "tractlapse"
    assert len(layout.get(suffix="tractogram", desc="decrease", session="10", extension=".trx")) == 2
    record = json.loads((reference / "out/sub-01/sub-01_provenance.json").read_text())
    scan = reference / "bids/sub-01/ses-2/dwi/sub-01_ses-2_dwi.nii.gz"
    assert {"file": scan.name, "sha256": hashlib.sha256(scan.read_bytes()).hexdigest()} in record["inputs"]
    assert (record["format_version"], record["settings"]["differential"]["seeds"]) == (1, 20000)


def test_a_new_subject_runs_only_itself_and_a_failure_costs_only_its_subject(reference, finished):
    bids = finished / "bids"
    for subject in ("sub-03", "sub-04"):
        for session, seed in (("ses-1", 0), ("ses-2", 1)):
            write_visit(bids, Naming(subject, session), small_scan(seed))
    bvec = Naming("sub-03", "ses-2").path(bids, "dwi.bvec")
    np.savetxt(bvec, np.loadtxt(bvec) * [[1], [-1], [1]])
    for scan in bids.glob("sub-04/*/dwi/*.nii.gz"):
        os.truncate(scan, 5000)
    done = level(finished, "participant", expect=2)
    assert {step.split("/")[0] for step in steps(finished / "out")} == {"sub-03"}
    states = dict(line.split()[:2] for line in done.stdout.splitlines() if line.startswith(" sub-"))
    assert states == {"sub-01": "done", "sub-02": "done", "sub-03": "stopped", "sub-04": "failed"}
    assert "sub-04_ses-1_dwi.nii.gz" in done.stderr
    assert "sub-04: Left out" in level(finished, "group").stdout
    rows = table(finished / "out/group/differential.tsv")
    assert rows[:2] == table(reference / "out/group/differential.tsv")
    assert (rows[2]["verdict"], rows[2]["qc"], len(rows)) == ("n/a", "fail", 3)


def test_exclusions_hold_across_reruns_and_are_counted(finished):
    listed = finished / "out.csv"
    listed.write_text("participant_id,session_id,reason\n1,10,<b>moved</b>\n")
    for options in (("--exclude", listed), ()):
        level(finished, "group", *options)
        assert [row["participant_id"] for row in table(finished / "out/group/differential.tsv")] == ["sub-02"]
    (row,) = (one for one in table(finished / "out/group/flow.tsv") if one["what"] != "warning")
    assert list(row.values()) == ["sub-01", "ses-10", "visit", "n/a", "<b>moved</b>"]
    assert "<b>moved" not in (finished / "out/group.html").read_text()
    listed.write_text("participant_id,session_id,volumes,reason\n1,10,3-4,spikes\n")
    assert "sub-01: Left out: run with other volumes" in level(finished, "group", "--exclude", listed).stdout
    (finished / "out/exclusions.tsv").unlink()
    level(finished, "group", "--session-label", "2")
    assert {row["session_id"] for row in table(finished / "out/group/differential_visits.tsv")} == {"ses-2"}
    assert table(finished / "out/group/differential.tsv") == []


def test_a_subject_whose_scans_became_unreadable_leaves_the_group_tables(finished):
    for scan in finished.glob("bids/sub-01/*/dwi/*.nii.gz"):
        os.truncate(scan, 5000)
    level(finished, "participant", expect=2)
    report = (finished / "out/sub-01.html").read_text()
    assert "is truncated" in report and "Pathways changed" not in report
    level(finished, "group")
    assert [row["participant_id"] for row in table(finished / "out/group/differential.tsv")] == ["sub-02"]


def test_a_new_visit_keeps_the_others_corrections_and_can_be_the_sham(finished):
    write_visit(finished / "bids", Naming("sub-01", "ses-3"), small_scan(2))
    level(finished, "participant", "--participant-label", "01", "--sham-session", "3", "--baseline", "2")
    assert [step for step in steps(finished / "out") if "fit_correction" in step] == ["sub-01/ses-3_fit_correction"]
    summary = json.loads(next((finished / "out/sub-01/ses-10").rglob("*summary.json")).read_text())
    assert (summary["verdict"], summary["fdr"], summary["fdr_is_upper_bound"]) == ("change", 0, False)


def test_pydra_gives_nipypes_tables_and_resumes(reference, fresh):
    for name in ("participant", "group"):
        level(fresh, name, "--engine", "pydra")
    assert tables(fresh) == tables(reference)
    level(fresh, "participant", "--engine", "pydra")
    assert steps(fresh / "out") == []


@needs_slurm
def test_slurm_runs_steps_as_jobs(reference, finished):
    work = finished / "out/.work/steps"
    for step in ("sub-01/ses-10_sweep_thresholds", "sub-02/ses-2_fit_correction", "sub-02/build_space"):
        shutil.rmtree(work / step)
    (finished / "slurm.yml").write_text("plugin: SLURM\nplugin_args:\n  sbatch_args: --time=10\n")
    level(finished, "participant", "--use-plugin", finished / "slurm.yml", "--omp-nthreads", 1)
    assert len(steps(finished / "out")) == len(list(work.rglob("slurm-*.out"))) == 3
    level(finished, "group")
    assert tables(finished) == tables(reference)


@needs_slurm
def test_the_job_array_example(reference, fresh):
    """Each task must write its subject's results. The work folder spares it the earlier steps."""
    shutil.copytree(reference / "out/.work", fresh / "out/.work")
    for step in ("sub-01/ses-10_sweep_thresholds", "sub-02/ses-10_sweep_thresholds"):
        shutil.rmtree(fresh / "out/.work/steps" / step)
    script = Path(__file__).parents[2] / "containers/slurm-array.sbatch"
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    for array in (["--array=0-1"], []):
        submit = [
            "sbatch",
            "--wait",
            "--cpus-per-task=1",
            "--mem=4G",
            *array,
            script,
            "bids",
            "out",
            *map(str, OPTIONS),
        ]
        subprocess.run(submit, cwd=fresh, env=environment, check=True, timeout=900)
    assert tables(fresh) == tables(reference)
