"""A real pair with a planted injury: the files, and the report in a browser."""

import io
import json
import re
import shutil
import sys
from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from playwright.sync_api import expect
from trx import trx_file_memmap

from tractlapse import QualityStop, read_pair, run_pair
from tractlapse.change.cohort import Followup, gather
from tractlapse.change.files import REGION_COLUMNS
from tractlapse.change.group_report import cohort_section
from tractlapse.report.blocks import Picture, Section, Table, Text, Widget, write_section
from tractlapse.report.page import Page, render
from validation.common.running import table, tractlapse
from validation.common.simulated import rescan

pytestmark = pytest.mark.slow

FINDINGS = '[data-widget="viewer"] canvas'
SLICES = '[data-widget="slices"]'


def unfold(page, *titles):
    for title in titles:
        page.locator("summary", has_text=re.compile(f"^{title}")).click()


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
        run_pair("baseline.nii.gz", "followup.nii.gz", "out", seeds=1_000_000)
    return folder / "out"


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
    # Thinning keeps both ends of a line, where the change is mildest, and half of the rest.
    assert trx.data_per_vertex["change"].get_data().mean(dtype=float) == pytest.approx(
        read_pair(out).summary["decrease"]["mean_change"], abs=1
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


def test_the_report_opens_with_the_answer_and_its_controls_work(out, visit, saved):
    page = visit(out / "report.html")
    assert (out / "report.html").stat().st_size < 15e6
    assert page.locator(".headline").first.inner_text() == "Pathways changed"
    assert page.get_by_role("cell", name="Left corticospinal tract").first.bounding_box()["y"] < 720
    verdict, view = (page.locator(one).first.bounding_box() for one in (".verdict", '[data-widget="scene"] canvas'))
    assert view["x"] > verdict["x"] + verdict["width"] and view["y"] + view["height"] < 720
    unfold(page, "Fixed thresholds", "Quality")
    canvas, seen = page.locator(FINDINGS), set()
    for name in ("Top", "Direction", "Increased"):
        canvas.locator("..").get_by_role("button", name=name, exact=True).click()
        seen.add(canvas.evaluate("canvas => canvas.toDataURL()"))
    canvas.drag_to(canvas, target_position={"x": 30, "y": 30})
    assert len(seen | {canvas.evaluate("canvas => canvas.toDataURL()")}) == 4
    page.locator(".heat .chosen").first.hover()
    assert (
        f"{read_pair(out).summary['decrease']['count']:,} decreased"
        in page.locator('[data-widget="sweep"] .readout').inner_text()
    )
    sweep = page.locator('[data-widget="sweep"]')
    assert saved(sweep, "SVG").read_text().count("<rect") == 3 * 11 * 11
    assert list(pd.read_csv(saved(sweep, "data"), sep="\t")["decrease"]) == list(
        read_pair(out).table("sweep")["decrease"]
    )
    page.get_by_role("button", name="Show the other scan").click()
    assert [page.get_by_alt_text(name, exact=True).is_visible() for name in ("Baseline", "Follow-up")] == [False, True]
    assert "1,000,000 seeds" in page.locator(".methods").inner_text()
    assert "@article{yeh2019" in page.locator("pre").first.text_content()


@pytest.mark.parametrize("widget", ["scene", "viewer"])
def test_the_3d_views_show_a_left_sided_finding_on_the_subjects_left(out, visit, saved, widget):
    page = visit(out / "report.html")
    unfold(page, "Fixed thresholds")
    figure = page.locator(f'[data-widget="{widget}"]')
    assert [side_shown(figure, view) for view in ("Back", "Top", "Front")] == [-1, -1, 1]
    assert pd.read_csv(saved(figure, "data"), sep="\t")["right_mm"].median() < -10


def side_shown(figure, view):
    figure.get_by_role("button", name=view, exact=True).click()
    offset = figure.locator("canvas").evaluate("""canvas => {
        const pixels = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height - 190).data;
        let total = 0;
        for (let n = 0; n < pixels.length; n += 4)
            if (pixels[n] > pixels[n + 2] + 50) total += n / 4 % canvas.width - canvas.width / 2;
        return total;
    }""")
    return np.sign(offset)


def ready(page):
    for _ in range(600):
        if page.locator(SLICES).evaluate("figure => Boolean(figure.viewer)"):
            return page
        page.wait_for_timeout(100)
    raise TimeoutError("the slice browser did not start")


def under_the_cross(page):
    return page.locator(SLICES).evaluate("""({viewer}) => viewer.volumes.map(
        (one) => one.getValue(...one.mm2vox(viewer.frac2mm(viewer.scene.crosshairPos))))""")


@pytest.mark.parametrize("width", [1366, 390])
def test_a_click_leads_to_the_region_and_the_key_flicks_between_the_visits(out, visit, width):
    page = visit(out / "report.html")
    page.set_viewport_size({"width": width, "height": 768})
    status = ready(page).locator(f"{SLICES} .readout")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator("dl").bounding_box()["y"] < 500
    page.get_by_role("button", name="Detection limit").click()
    expect(page.locator(".bar")).to_contain_text("Detectable loss: 0 %")
    assert page.locator(".bar .limit").is_visible()
    page.locator(f"{SLICES} canvas").click(position={"x": 60, "y": 90})
    assert width < 640 or page.locator("nav").bounding_box()["y"] == 0
    for key in ("Tab", "Shift+Tab"):
        page.locator(f"{SLICES} canvas").focus()
        page.keyboard.press(key)
        assert page.evaluate("document.activeElement.tagName") == "BUTTON"
    page.locator("tr.jump").first.click()
    expect(status).to_have_text("Showing followup: FA.")
    after, inside = under_the_cross(page)
    page.keyboard.press("f")
    expect(status).to_have_text("Showing baseline: FA.")
    assert page.locator(".badge").inner_text() == "baseline"
    assert inside == 1 and after < 0.8 * under_the_cross(page)[0]


def test_the_slices_show_a_left_sided_region_on_the_left(out, visit, saved):
    page = ready(visit(out / "report.html"))
    large = imread(io.BytesIO(saved(page.locator(SLICES), "PNG").read_bytes()))
    assert large.shape[1] == 3000 and large[:, 2000:, :3].max() > 0.5
    key, white = large[-110:], (large[:-110, :, :3] > 0.8).all(-1)
    leftmost = white.any(0).argmax()
    assert white[:, leftmost : leftmost + 8].any(1).sum() > 25  # the height of the letter L
    assert (key[..., :3] == 1).all(-1).any() and (key[..., 0] > key[..., 2] + 0.8).any()
    shot = imread(io.BytesIO(page.locator(f"{SLICES} canvas").screenshot()))
    tiles = page.locator(SLICES).evaluate(
        "({viewer}) => viewer.screenSlices.map((one) => [one.axCorSag, ...one.leftTopWidthHeight])"
    )
    for _, left, top, wide, high in (map(int, tile) for tile in tiles if tile[0] < 2):
        tile = shot[top : top + high, left : left + wide]
        assert np.nonzero(tile[..., 0] > tile[..., 1] + 0.15)[1].mean() < 0.45 * wide
    assert len(tiles) == 3


def test_every_figure_offers_a_picture_and_its_data(out, visit, saved):
    page = ready(visit(out / "report.html"))
    for figure in page.locator("figure").all():
        buttons = set(figure.locator(".saving button").all_text_contents())
        files = figure.locator(".sources a").all_text_contents()
        assert buttons & {"Save SVG", "Save PNG"} and ("Save data" in buttons or files)
    linked = {link.text_content(): link.evaluate("link => link.href") for link in page.locator(".sources a").all()}
    assert {"decrease.trx", "z_anisotropy.nii.gz", "detectable_loss.nii.gz", "change.nii.gz"} <= set(linked)
    assert all(address == (out / name).as_uri() and (out / name).is_file() for name, address in linked.items())

    slices = page.locator(SLICES)
    fa, regions = (nib.Nifti1Image.from_bytes(saved(slices, kind).read_bytes()) for kind in ("data", "overlay"))
    cross = slices.evaluate("({viewer}) => [...viewer.frac2mm(viewer.scene.crosshairPos)].slice(0, 3)")

    def at_the_cross(image):
        return image.get_fdata()[
            tuple(np.rint(nib.affines.apply_affine(np.linalg.inv(image.affine), cross)).astype(int))
        ]

    assert at_the_cross(regions) == 1 and fa.get_fdata().max() == pytest.approx(0.9)
    assert at_the_cross(fa) == pytest.approx(0.9 * under_the_cross(page)[0] / 127)
    page.get_by_role("button", name="No overlay").click()
    expect(page.get_by_role("button", name="Save overlay")).to_be_hidden()

    unfold(page, "Quality")
    flicker = page.locator('[data-widget="flicker"]')
    baseline = saved(flicker, "data").read_text()
    flicker.get_by_role("button", name="Show the other scan").click()
    assert baseline.count("\n") > 1000 and saved(flicker, "data").read_text() != baseline


def test_without_webgl_and_on_paper_the_still_pictures_show(out, browser, visit):
    page = browser.new_page()
    page.add_init_script(
        "const get = HTMLCanvasElement.prototype.getContext;"
        "HTMLCanvasElement.prototype.getContext = function (it) { return it === '2d' ? get.call(this, it) : null; }"
    )
    page.goto((out / "report.html").as_uri())
    assert page.get_by_text("needs WebGL").is_visible() and page.get_by_alt_text("Region 1, outlined").is_visible()
    page = visit(out / "report.html")
    assert not page.get_by_alt_text("Region 1, outlined").is_visible()
    page.emulate_media(media="print")
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert page.get_by_alt_text("Region 1, outlined").is_visible() and not page.locator("nav").is_visible()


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


@pytest.mark.parametrize("width", [1366, 390])
def test_the_group_page_serves_500_subjects(tmp_path, visit, width):
    region = dict.fromkeys(REGION_COLUMNS, 1) | {"centre_mni": [], "other_pathways": [], "pathway": "Fornix"}

    def followup(n):
        test = {"p": 0.001 if n < 7 else 0.5, "detectable_loss": 10 + n % 9, "regions": [region] * (n < 7)}
        summary = {"verdict": "change" if n < 7 else "no-change", "qc": "pass", "recipe": "default", "seeds": 1}
        summary |= {"change_threshold": 30, "length_threshold": 40, "test": test | {"noise": [0.2 if n == 9 else 0.05]}}
        return Followup(f"sub-{n}", "ses-2", [], summary, [], None, motion=2.5 if n == 8 else 0.3 + n % 3 / 10)

    write_section(tmp_path / "section.json", cohort_section(gather([*map(followup, range(500))], {}, None), {}))
    section = json.loads((tmp_path / "section.json").read_text()) | {"analysis": "differential"}
    (tmp_path / "group.html").write_text(render(Page("Group", {"problems": [], "versions": {}}, [section])))
    page = visit(tmp_path / "group.html")
    page.set_viewport_size({"width": width, "height": 768})
    assert page.locator("h2").first.inner_text() == "Effects" and page.locator("#effects tbody tr").count() == 7
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.evaluate("document.body.scrollHeight") < 3500
    names = page.locator(".long tbody tr:visible td:first-child")
    for words, wanted in (("change", range(7)), ("outlier motion", [8]), ("outlier noise", [9])):
        page.get_by_label("Filter the rows").fill(words)
        assert names.all_inner_texts() == [f"sub-{n}" for n in wanted]
    page.get_by_label("Filter the rows").fill("")
    for _ in range(2):
        page.get_by_role("button", name="Motion (mm)").click()
    assert names.first.locator("a").get_attribute("href") == "./sub-8.html"
    page.get_by_label("Filter the rows").fill("outlier")
    page.get_by_role("link", name="Methods and provenance").click()
    (tmp_path / "sub-8.html").write_text("<p>A subject")
    names.first.locator("a").click()
    page.wait_for_url("**/sub-8.html")
    page.go_back()
    assert names.all_inner_texts() == ["sub-8", "sub-9"]
    assert not page.get_by_text("Filtered by").is_visible()
    page.emulate_media(media="print")
    assert page.get_by_text("Filtered by “outlier”: 2 of 500 rows").is_visible()


def test_the_page_leads_with_one_figure_and_explains_the_others(out):
    page, summary = (out / "report.html").read_text(), read_pair(out).summary
    moved, limits = summary["test"]["displacement_mm"], summary["test"]["pathway_limits"]
    for words in (
        f"False discovery rate: {summary['fdr_low']:.2g} to {summary['fdr_high']:.2g} (95 % interval",
        "count only the fibres beyond the threshold",
        f"{moved['median']:.2g} mm<small>the median within the head, up to {moved['largest']:.2g} mm",
        f"{sum(bool(one['untested']) for one in limits)} of {len(limits)} were not tested",
        "Sensitivity, not findings",
        "a coloured cell is no sign of injury",
    ):
        assert words in page
    assert page.index("Change was tested in each") < page.index("Differential tractography (Yeh")


def test_the_folder_opens_on_an_index_of_five_files(out):
    linked = re.findall(r'href="\./([^"]+)"', (out / "index.html").read_text())
    assert len(linked) == 5 and "report.pdf" in linked and all((out / name).is_file() for name in linked)
