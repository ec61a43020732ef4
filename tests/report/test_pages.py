"""Pages made of known sections: what they say, how they fit a phone and paper, and what can be taken away."""

import base64
import dataclasses
import re

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from tractlapse.bundles.change_report import headlines
from tractlapse.cli.stats import _plain
from tractlapse.core.geometry import Volume
from tractlapse.differential.wording import format_fdr
from tractlapse.profiles._painted import painted_blocks
from tractlapse.profiles.inference import Comparison
from tractlapse.report import _sheet
from tractlapse.report._flow import flow_section
from tractlapse.report._index import write_index
from tractlapse.report._methods import _catalogue, cite, paragraph
from tractlapse.report._sources import with_links
from tractlapse.report.blocks import Heading, Picture, Reference, Section, Table, Text, Widget
from tractlapse.report.drawing import AXIAL, draw_slice, panels, picture
from tractlapse.report.layout import chapters
from tractlapse.report.page import Page, render
from tractlapse.report.wording import format_cell
from tractlapse.simulate.tubes import tube_atlas
from tractlapse.stats.permutation import NodeTests

RECORD = {"problems": [], "versions": {"tractlapse": "9", "python": "3.11.7"}}
CLIPPED = """width => [...document.querySelectorAll("main *, nav *")].filter(
    (one) => one.checkVisibility() && one.getBoundingClientRect().right > width + 1
).map((one) => one.outerHTML.slice(0, 60))"""


def stored(analysis, *blocks, methods="", references=(), **more):
    return _plain(Section(analysis, list(blocks), methods, references, **more)) | {"analysis": analysis}


def verdict(answer):
    facts = [["Could have missed", "under 12 %", "loss of anisotropy"]] * 4
    return Widget("verdict", {"answer": answer, "headline": answer, "reason": "Because. " * 20, "facts": facts})


def written(tmp_path, *sections):
    (tmp_path / "page.html").write_text(render(Page("sub-01", RECORD, list(sections))))
    return tmp_path / "page.html"


def test_the_methods_say_each_thing_once_and_to_how_many_it_was_done():
    sections = [
        stored("differential", methods="It used 1,000 seeds and 8.5 mm (Yeh et al. 2019). It was tested."),
        stored("differential", methods="It used 1,000 seeds and 40 mm (Yeh et al. 2019). It was tested."),
        stored("preparation", methods="Motion was estimated. Drift was removed."),
        stored("preparation", methods="Motion was estimated."),
    ]
    assert paragraph(RECORD | {"settings": {"general": {"registration": "nonlinear"}}}, sections, {}) == (
        "The analysis used tractlapse 9 (Python 3.11.7). Motion was estimated. Drift was removed (in 1 of 2 scans). "
        "The visits were aligned nonlinearly. It used 1,000 seeds and 8.5 to 40 mm (Yeh et al. 2019). It was tested."
    )
    of_group = paragraph(RECORD, [stored("bundles", methods="Groups differed.")], {"a": sections, "b": sections[3:]})
    assert "(in 1 of 3 scans)" in of_group and of_group.endswith("tested (in 1 of 2 subjects). Groups differed.")
    assert paragraph(RECORD, [stored("bundles")], {}) == ""


def test_references_are_whole_and_only_of_methods_that_ran(tmp_path):
    assert all(one.volume and one.pages and (one.doi or one.url) for one in map(cite, _catalogue()))
    released = Reference("yeh2010", "Yeh and others", 2010, "Generalized q-sampling imaging")
    sections = stored("a", methods="Done.", references=(released,)), stored("b", references=(cite("bell2002"),))
    page = written(tmp_path, *sections).read_text()
    assert "pages = {1626--1635}" in page and "doi = {10.1109/TMI.2010.2045126}" in page and "Bell" not in page
    page = written(tmp_path, stored("b", methods="Done.", references=(cite("bell2002"),))).read_text()
    assert f'href="{cite("bell2002").url}"' in page and "url = {https://" in page


def test_small_numbers_have_no_exponent_and_a_rate_is_no_bound(tmp_path):
    table = Table("", ["Slope", "Corrected p", "p in the profile"], [[-2.5e-6, 1e-6, 0.0312]])
    cells = re.findall(r"<td[^>]*>([^<]*)", written(tmp_path, stored("a", table)).read_text())
    assert cells == ["−0.0000025", "&lt;\xa00.0001", "0.0312"]
    assert not any("e" in format_cell(1.234 * 10.0**power) for power in range(-20, 20))
    assert [format_fdr(rate, True) for rate in (0, 0.031)] == ["near 0", "about 0.031"]
    effect = {"term": "time", "bundle": "Fornix", "measure": "fa", "group": "", "per": "year", "subjects": 9}
    effect |= {"estimate": -0.02, "low": -0.03, "high": -0.01, "p": 1e-7, "p_bonferroni": 1e-6}
    assert headlines([effect], {})[0].text.endswith("corrected p < 0.0001).")


@pytest.mark.parametrize(
    ("heading", "values", "shown"),
    [
        ("Motion (mm)", [0.0000166, 0.3141, 12.0], ["0.00", "0.31", "12.0"]),
        ("Change (%)", [-8.8, -4.0, 0.0, 250.0, None], ["−8.8", "−4.0", "0.0", "250", "n/a"]),
        ("FA", [0.56, 0.0671, 7], ["0.560", "0.0671", "7"]),
        ("Detail", ["by -0.0 %", "-0.03 ± 0.13", "10-20 %", "--point -20,0"], ["by 0.0 %", "−0.03 ± 0.13"]),
    ],
)
def test_a_columns_numbers_are_as_precise_as_they_are_known_and_alike(tmp_path, heading, values, shown):
    table = Table("", [heading], [[value] for value in values])
    page = written(tmp_path, stored("a", table)).read_text()
    assert re.findall(r"<td[^>]*>([^<]*)", page) == [*shown, *values[len(shown) :]]


def test_a_picture_links_only_to_current_files_of_its_own_visit_that_exist(tmp_path):
    current = [f"sub-1/{folder}dwi/a#b_z.nii" for folder in ("", "ses-2/", "ses-20/")]
    current += ["sub-1/ses-2/dwi/a_z.json", "sub-1/ses-2/dwi/deeper/a_z.nii", "group/all.tsv"]
    for name in (*current, "sub-1/ses-2/dwi/outdated_z.nii"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    current.append("sub-1/ses-2/dwi/deleted_z.nii")
    section = stored("a", Picture("data:,", "Z", files=["dwi/*_z.*", "group/all.tsv"]))
    for stored_as, folder in (("sub-1_a_ses-2_report", "ses-2/"), ("sub-1_a_trend_report", "")):
        linked = with_links(section, f"sub-1/figures/{stored_as}.json", tmp_path, current)
        addresses = re.findall(r'href="\./([^"]+)', written(tmp_path, linked).read_text())
        assert addresses == [f"sub-1/{folder}dwi/a%23b_z.nii", "group/all.tsv"]
    assert "output folder" not in written(tmp_path, with_links(section, "figures/a.json", tmp_path, [])).read_text()


def test_who_was_analysed_is_a_chapter_of_its_own():
    flow = _plain(flow_section([], {"all": (2, 4)})) | {"analysis": "dispersion"}
    found = chapters([flow, stored("dispersion", Text("Medians"))])
    assert [one.title for one in found] == ["Dispersion", "Who was analysed"] and not found[1].parts[0].foldable


@pytest.mark.parametrize("answer", ["change", "no-change"])
def test_without_a_change_nothing_is_shown_as_a_finding(answer):
    sections = [
        stored("differential", verdict(answer)),
        stored("differential", Widget("scene", {}), layout="beside"),
        stored("bundles", Table("The largest fall first", ["Bundle"], [["Cingulum"]])),
        stored("profiles", Text("Curves with a gap")),
    ]
    first, *described = chapters(sections)
    assert len(first.parts) == 1 and bool(first.parts[0].beside) == (answer == "change")
    for chapter in described:
        assert chapter.parts[0].foldable == ("no finding" in chapter.preface) == (answer == "no-change")


def test_the_pdf_is_one_page_however_much_there_is_to_say(tmp_path):
    figure, _ = panels(1, 3, dark=True)
    regions = Table("", ["Region", "Pathway", "p"], [[n, "$\\frac{ 脳 long name " * 9, "0.01"] for n in range(40)])
    cautions = [Text(f"Caution {n}. " + "Words and words. " * 30, "warning") for n in range(30)]
    sections = [stored("differential", verdict("change"), regions, *cautions) for _ in range(9)]
    page = Page("sub-01", RECORD, [*sections, stored("differential", *[picture(figure, "Where")] * 2, layout="still")])
    drawn = _sheet._drawn(_sheet.sheet_of(page, "sub-01.html"))
    said = " ".join(text.get_text() for text in drawn.texts)
    for words in ("no diagnosis", "under 12 %", "all 40 regions", "all 30 cautions", "8 comparisons", "Caution 0"):
        assert words in said
    heights = [text.get_position()[1] for text in drawn.texts if text.get_position()[0] < 0.08]
    assert heights == sorted(heights, reverse=True) and heights[-1] > 0.03 and len(drawn.axes) == 1
    _sheet.write_sheet(path := tmp_path / "a.pdf", page)
    assert b"/Count 1 " in path.read_bytes()
    assert _sheet.sheet_of(Page("sub-01", RECORD | {"stale": "Replaced."}, sections), "").headline == "Out of date"
    stopped = {"state": "stopped", "problems": [{"what": "ses-2", "message": "Flipped.", "exit_status": 3}]}
    before, page = path.read_bytes(), Page("sub-01", stopped, [])
    _sheet.write_sheet(path, page)
    sheet = _sheet.sheet_of(page, "")
    assert path.read_bytes() != before and (sheet.headline, sheet.cautions) == ("No verdict", ["ses-2: Flipped."])


def test_the_index_links_only_to_what_exists_and_spares_the_users_own(tmp_path):
    for name in ("sub-a#b.html", "sub-a#b.pdf"):
        (tmp_path / name).touch()
    write_index(tmp_path)
    page = (tmp_path / "index.html").read_text()
    assert re.findall(r'href="\./([^"]+)', page) == ["sub-a%23b.html", "sub-a%23b.pdf"] and "group level" in page
    (tmp_path / "index.html").write_text("mine")
    write_index(tmp_path)
    assert (tmp_path / "index.html").read_text() == "mine"


@pytest.mark.slow
def test_nothing_is_clipped_on_a_phone_or_on_a4(tmp_path, visit):
    row = ["Left inferior fronto-occipital fasciculus", "inconclusive", *[-0.000123] * 14, "A long remark. " * 9]
    table = Table("Wide", ["Bundle", "Verdict", *["Demyelination (µm²/ms)"] * 14, "Note"], [row] * 30)
    ranges = Table("", ["A", "B", "C", "95 % interval"], [[1, 2, 3, "−31 % to −24 %".replace(" ", "\xa0")]])
    section = stored(
        "differential", verdict("change"), Heading("Wide"), Text("."), table, ranges, Picture("data:,", "Map")
    )
    section["blocks"][-1]["links"] = ["sub-01/" + "long_name_" * 12]
    page = visit(written(tmp_path, section))
    page.set_viewport_size({"width": 360, "height": 700})
    page.locator(".sources summary").click()
    assert page.evaluate(CLIPPED, 360) == []
    lines = "(cell) => { const all = new Range(); all.selectNodeContents(cell); return all.getClientRects().length; }"
    assert page.locator("td", has_text="−31").evaluate(lines) == 1
    page.set_viewport_size({"width": 688, "height": 1000})  # A4 less its margins
    assert page.evaluate(CLIPPED, 688)
    page.emulate_media(media="print")
    assert page.evaluate(CLIPPED, 688) == [] and not page.locator(".sources").is_visible()
    breaks = "(one) => getComputedStyle(one).breakAfter"
    assert {
        page.locator(heading).first.evaluate(breaks) for heading in ("h2", "h3", "caption", "tbody tr", "h3 + p")
    } == {"avoid"}


@pytest.mark.slow
def test_a_chart_and_a_slice_are_saved_as_pictures_and_as_their_numbers(tmp_path, visit, saved):
    figure, axes = panels(1, 1)
    axes[0, 0].axhline(0)
    axes[0, 0].plot([1, 2, 3], [0.5, np.nan, 0.25], label="=patients")
    axes[0, 0].set_title("Fornix")
    axes[0, 0].legend()
    axes[0, 0].stairs([7], [0, 4], label="bin")
    brain, slices = panels(1, 2, dark=True)
    z = np.full((4, 5, 3), np.nan)
    z[1, 3, 1], z[2, 0, 1] = -12.34, 0.5
    for data in (np.ones(z.shape), z):
        draw_slice(slices[0, 1], Volume(data, np.diag([2.0, 3, 4, 1])), AXIAL, 4, cmap="RdBu")
    page = visit(written(tmp_path, stored("profiles", picture(figure, "FA"), picture(brain, "Z"))))
    chart, still = page.locator("figure").all()

    assert "<path" in saved(chart, "SVG").read_text() and Image.open(saved(chart, "PNG")).width == 3000
    numbers = pd.read_csv(saved(chart, "data"), sep="\t")
    assert set(numbers["panel"]) == {"Fornix"}
    assert numbers[["name", "x", "y"]].to_numpy().tolist() == [
        ["'=patients", 1, 0.5],
        ["'=patients", 3, 0.25],
        ["bin", 2, 7],
    ]
    assert Image.open(saved(still, "PNG")).width == 2000
    assert pd.read_csv(saved(still, "data"), sep="\t").to_numpy().tolist() == [[2, 4, 0, 0.5], [2, 2, 9, -12.3]]


@pytest.mark.slow
def test_significant_nodes_are_painted_on_their_tract(tmp_path, visit):
    atlas, (tract, _) = tube_atlas()
    p = np.where((np.arange(50) >= 10) & (np.arange(50) < 20), 0.01, 1)
    fell = Comparison(tract.name, "fa", "time", "patient", 10, NodeTests(-np.ones(50), -np.ones(50), p, p, p, 9))
    assert painted_blocks(atlas, [tract], [dataclasses.replace(fell, family=19)]) == []
    (view,) = painted_blocks(atlas, [tract], [fell])
    (layer,) = view.data["layers"]
    rows = np.frombuffer(base64.b64decode(layer["rows"]), "<i2").reshape(-1, 4)
    assert [layer["key"][ink][0] for ink in rows[9:21, 3]] == [
        "Not significant",
        *["Below zero"] * 10,
        "Not significant",
    ]
    centre = atlas.field.grid.points(atlas.field.mask).mean(0)
    middles = (rows[10:20, :3] + rows[11:21, :3]) / 20 * atlas.field.grid.scale + centre
    np.testing.assert_allclose(middles, tract.centres[10:20], atol=0.3)
    orange = (
        visit(written(tmp_path, stored("profiles", view)))
        .locator("canvas")
        .evaluate("""canvas => {
        const pixels = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height - 130).data;
        return pixels.filter((red, n) => n % 4 == 0 && red > pixels[n + 2] + 100).length;
    }""")
    )
    assert orange > 100
