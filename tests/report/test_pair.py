"""A real pair with a planted injury: the manual's Python example, the files, and the report in a browser."""

import json
import os
import re
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from playwright.sync_api import sync_playwright
from trx import trx_file_memmap

from tractlapse import QualityStop, read_pair, run_pair
from tractlapse.report.blocks import Picture, Section, Table, Text, Widget, write_section
from tractlapse.report.page import Page, render
from validation.common.running import table, tractlapse
from validation.common.simulated import rescan

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-sync"]


@pytest.fixture(scope="module")
def out(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pair")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(data.parent / "checks")
        patch.setattr(sys, "dont_write_bytecode", True)
        patch.chdir(folder)
        import scans

        before, after = (scans.read(rescan(data, "prisma", visit)) for visit in (3, 1))
        after = scans.injured(after, scans.pathway(after, 2), 0.5)
        elsewhere = np.eye(4)
        elsewhere[:3, 3] = 40, -30, 20
        scans.write(before, folder / "baseline.nii.gz")
        scans.write(replace(after, affine=elsewhere @ after.affine), folder / "followup.nii.gz")
        example = re.search(r"```python\n(.*?)```", (Path(__file__).parents[2] / "docs/python.md").read_text(), re.S)
        exec(example[1], {})
    return folder / "out"


@pytest.fixture(scope="module")
def browser():
    if not shutil.which("chromium") and not os.environ.get("CI"):
        pytest.skip("needs Chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)


@pytest.fixture
def visit(browser):
    page, troubles = browser.new_page(), []
    page.on("console", lambda message: troubles.append(message.text))
    page.on("pageerror", troubles.append)
    page.on("request", lambda request: request.is_navigation_request() or troubles.append(request.url))
    yield lambda path: page.goto(path.as_uri()) and page
    assert troubles == []


def test_the_injury_is_found_and_named(out):
    result = read_pair(out)
    assert (result.verdict, result.summary["fdr_is_upper_bound"]) == ("change", True)
    assert result.table("pathways")["pathway"][0] == result.summary["pathways"][0]["name"] == "Left corticospinal tract"
    sweep = result.table("sweep").set_index(["change_threshold", "length_threshold"])
    assert len(sweep) == 100
    assert sweep["decrease"][30, 40] == result.summary["decrease"]["count"] == len(result.streamlines())


def test_streamlines_and_maps_lie_on_the_baseline_scan(out):
    baseline, change = nib.load(out.parent / "baseline.nii.gz"), nib.load(out / "change.nii.gz")
    np.testing.assert_allclose(change.affine, baseline.affine, atol=1e-4)
    trx = trx_file_memmap.load(str(out / "decrease.trx"))
    points = trx.streamlines.get_data()
    voxels = np.rint(nib.affines.apply_affine(np.linalg.inv(baseline.affine), points)).astype(int)
    assert np.median(change.get_fdata()[tuple(voxels.T)]) < -40
    assert trx.data_per_vertex["change"].get_data().mean() == pytest.approx(
        read_pair(out).summary["decrease"]["mean_change"], abs=0.01
    )
    moved = nib.affines.apply_affine(np.loadtxt(out / "baseline_to_followup.txt"), points) - points
    np.testing.assert_allclose(moved.mean(0), (40, -30, 20), atol=1.5)


def test_the_work_folder_stays_under_four_times_the_input(out):
    as_int16 = 2 * 2 * np.prod(nib.load(out.parent / "baseline.nii.gz").shape)
    assert sum(path.stat().st_size for path in (out / ".work").rglob("*")) < 4 * as_int16


def test_the_users_atlas_names_the_findings(out, data, tmp_path):
    copy = shutil.copytree(out, tmp_path / "out")
    result = run_pair(
        out.parent / "baseline.nii.gz", out.parent / "followup.nii.gz", copy, seeds=1_000_000, atlas=data / "atlas"
    )
    assert all(re.search("Projection.*L|Callosum|Unnamed", name) for name in result.table("pathways")["pathway"])
    assert "Projection" in result.summary["pathways"][0]["name"]


def test_a_failed_check_stops_marks_or_is_repaired(data, tmp_path):
    scans = rescan(data, "canon", 1), data / "awkward/wrong_bvec.nii.gz"
    with pytest.raises(QualityStop, match="x, y, -z"):
        run_pair(*scans, tmp_path, seeds=20000)
    tractlapse("pair", *scans, "-o", tmp_path, "--seeds", 20000, "--qc-policy", "warn")
    assert read_pair(tmp_path).summary["qc"] == "fail"
    assert {row["qc"] for row in table(tmp_path / "sweep.tsv")} == {"fail"}
    assert "Quality control failed" in (tmp_path / "report.html").read_text()
    repaired = run_pair(*scans, tmp_path, seeds=20000, fix_bvecs=True)
    assert any("--fix-bvecs applied" in warning for warning in repaired.summary["warnings"])
    # This scan's phase encoding is also reversed, which its sidecar does not say.
    assert any(warning.startswith("Registration") for warning in repaired.summary["warnings"])
    assert repaired.verdict != "change"


def test_the_report_opens_with_the_answer_and_its_controls_work(out, visit):
    page = visit(out / "report.html")
    assert (out / "report.html").stat().st_size < 15e6
    assert page.locator(".headline").first.inner_text() == "Pathways changed"
    assert page.get_by_role("cell", name="Left corticospinal tract").bounding_box()["y"] < 700
    canvas, seen = page.locator("canvas"), set()
    for action in (
        page.get_by_role("button", name=name, exact=True).click for name in ("Top", "Direction", "Increased")
    ):
        action()
        seen.add(canvas.evaluate("canvas => canvas.toDataURL()"))
    canvas.drag_to(canvas, target_position={"x": 30, "y": 30})
    assert len(seen | {canvas.evaluate("canvas => canvas.toDataURL()")}) == 4
    page.locator(".heat .chosen").first.hover()
    assert f"{read_pair(out).summary['decrease']['count']:,} decreased" in page.locator(".readout").inner_text()
    page.get_by_role("button", name="Show the other scan").click()
    assert [page.get_by_alt_text(name, exact=True).is_visible() for name in ("Baseline", "Follow-up")] == [False, True]
    assert "1,000,000 seeds" in page.locator(".methods").inner_text()
    assert "@article{yeh2019" in page.locator("pre").first.text_content()


@pytest.mark.parametrize(("view", "side"), [("Back", -1), ("Top", -1), ("Front", 1)])
def test_the_viewer_shows_a_left_sided_finding_on_the_subjects_left(out, visit, view, side):
    page = visit(out / "report.html")
    page.get_by_role("button", name=view, exact=True).click()
    offset = page.locator("canvas").evaluate("""canvas => {
        const pixels = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height - 90).data;
        let total = 0;
        for (let n = 0; n < pixels.length; n += 4)
            if (pixels[n] > pixels[n + 2] + 50) total += n / 4 % canvas.width - canvas.width / 2;
        return total;
    }""")
    assert np.sign(offset) == side


def test_markup_stays_text_and_tables_sort(tmp_path, visit):
    markup = '</script><img src=x onerror="console.log(1)">'
    subjects = {
        "columns": ["Subject", "Volume"],
        "rows": [[markup, 10.0], ["sub-2", None], ["sub-3", 9.0]],
        "links": [markup],
    }
    blocks = [
        Widget("subjects", subjects, markup),
        Text(markup),
        Table(markup, [markup], [[markup]]),
        Picture("data:,", markup),
    ]
    write_section(tmp_path / "section.json", Section(markup, [*blocks, Widget("unknown", {"text": markup})], markup))
    record = {"problems": [{"what": markup, "message": markup, "exit_status": 1}], "versions": {}}
    (tmp_path / "page.html").write_text(
        render(Page(markup, record, [json.loads((tmp_path / "section.json").read_text())]))
    )
    page = visit(tmp_path / "page.html")
    assert (page.locator("h1").inner_text(), page.locator("img").count()) == (markup, 1)
    page.get_by_role("button", name="Volume").click()
    assert page.locator("table").first.locator("td:first-child").all_inner_texts() == ["sub-3", markup, "sub-2"]
