"""Whatever happens to a run, the same command then gives the numbers of an uninterrupted one."""

import json
import os
import resource
import shutil
import signal
import subprocess

import pytest

from tractlapse.io.imaging.scans import write_scan
from tractlapse.simulate.samples import small_scan
from validation.common.running import command, steps, tractlapse

pytestmark = pytest.mark.slow

RESULTS = ("summary.json", "sweep.tsv", "decrease.tck", "change.nii.gz")


def arguments(folder, *options):
    return (
        "pair",
        folder / "a.nii.gz",
        folder / "b.nii.gz",
        "-o",
        folder / "out",
        "--seeds",
        20000,
        "--preprocessed",
        *options,
    )


def results(folder):
    return [(folder / "out" / name).read_bytes() for name in RESULTS]


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reference")
    write_scan(folder / "a.nii.gz", small_scan())
    write_scan(folder / "b.nii.gz", small_scan(1, injured=True))
    tractlapse(*arguments(folder, "--nprocs", 1))
    assert json.loads(results(folder)[0])["verdict"] == "change"
    return folder


@pytest.fixture
def finished(reference, tmp_path):
    return shutil.copytree(reference, tmp_path / "copy", copy_function=shutil.copy)


@pytest.fixture
def fresh(finished):
    shutil.rmtree(finished / "out")
    return finished


def start(folder):
    return subprocess.Popen(
        command(*arguments(folder, "-v")),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def wait_for(process, step):
    assert any(step in line for line in process.stdout)


def test_a_rerun_on_copied_and_touched_data_runs_nothing_and_restores_outputs(reference, finished):
    (finished / "out/summary.json").unlink()
    (finished / "out/decrease.tck").unlink()
    tractlapse(*arguments(finished, "--nprocs", 2))
    assert steps(finished / "out") == []
    assert results(finished) == results(reference)


def test_a_new_threshold_reruns_only_tracking_and_what_follows(finished):
    tractlapse(*arguments(finished, "--change-threshold", 22))
    expected = ("track_difference", "name_findings", "report_verdict", "report_findings")
    assert set(steps(finished / "out")) == {f"pair/followup_{name}" for name in expected}


def test_a_changed_scan_is_not_served_from_the_cache(finished):
    before = (finished / "b.nii.gz").stat()
    write_scan(finished / "b.nii.gz", small_scan(1))
    os.utime(finished / "b.nii.gz", ns=(before.st_atime_ns, before.st_mtime_ns))
    tractlapse(*arguments(finished))
    assert "pair/baseline_read" in steps(finished / "out", "cached")
    assert json.loads(results(finished)[0])["verdict"] == "no-change"


def test_a_run_that_stops_withdraws_the_earlier_verdict(finished):
    rows = (finished / "b.bvec").read_text().splitlines()
    (finished / "b.bvec").write_text("\n".join([rows[1], rows[0], rows[2]]))
    tractlapse(*arguments(finished), expect=3)
    assert not any((finished / "out" / name).exists() for name in RESULTS)
    report = (finished / "out/report.html").read_text()
    assert "Stopped by quality control" in report
    assert "Pathways changed" not in report


def test_kills_and_interrupts_at_any_stage_lose_nothing(reference, fresh):
    stages = [("read", signal.SIGKILL), ("build_space", signal.SIGINT), ("compare_scans", signal.SIGTERM)]
    for step, interruption in [*stages, ("track_difference", signal.SIGKILL)]:
        process = start(fresh)
        wait_for(process, step)
        os.killpg(process.pid, interruption)
        _, errors = process.communicate(timeout=60)
        assert process.returncode == (-signal.SIGKILL if interruption == signal.SIGKILL else 130)
        assert "Traceback" not in errors
        for name in RESULTS:
            path = fresh / "out" / name
            assert not path.exists() or path.read_bytes() == (reference / "out" / name).read_bytes()
    tractlapse(*arguments(fresh))
    assert "pair/followup_compare_scans" in steps(fresh / "out", "cached")
    assert results(fresh) == results(reference)


def test_a_disk_that_takes_no_more_fails_clearly_and_resumes(reference, fresh):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000))

    done = tractlapse(*arguments(fresh), expect=1, preexec_fn=limit_files)
    assert "disk is full" in done.stderr
    assert not list(fresh.rglob(".partial*"))
    tractlapse(*arguments(fresh))
    assert results(fresh) == results(reference)


def test_truncated_and_deleted_cache_files_are_made_again(reference, finished):
    work = finished / "out/.work/steps/pair"
    os.truncate(work / "baseline_resample_scan/result.bin", 1000)
    shutil.rmtree(work / "followup_mask_brain")
    tractlapse(*arguments(finished))
    assert set(steps(finished / "out")) == {"pair/baseline_resample_scan", "pair/followup_mask_brain"}
    assert results(finished) == results(reference)


def test_two_jobs_on_one_subject_take_turns(reference, fresh):
    jobs = [start(fresh), start(fresh)]
    said = [job.communicate(timeout=600)[0] for job in jobs]
    assert [job.returncode for job in jobs] == [0, 0]
    assert sorted("compare_scans: cached" in text for text in said) == [False, True]
    assert results(fresh) == results(reference)


def test_reports_are_rebuilt_without_the_work_folder(finished):
    tractlapse(*arguments(finished, "--clean-workdir"))
    assert not list((finished / "out/.work").rglob("*.bin"))
    report = (finished / "out/report.html").read_text()
    (finished / "out/report.html").unlink()
    tractlapse(*arguments(finished, "--reports-only"))
    assert (finished / "out/report.html").read_text() == report
