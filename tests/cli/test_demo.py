import re
from urllib.parse import unquote

import pytest

from tractlapse.io.storage.files import read_record
from tractlapse.simulate.demo import INJURY, PLAQUE
from validation.common.measuring import megabytes
from validation.common.running import table, tractlapse


def data_links(page):
    """The files that each figure links to, by its caption. The interactive ones save theirs by script."""
    links = {}
    for opening, body in re.findall(r"(<figure[^>]*>)(.*?)</figure>", page.read_text(encoding="utf-8"), re.DOTALL):
        caption = re.search(r"<figcaption>([^<]*)", body)[1]
        files = [unquote(name) for name in re.findall(r'href="\./([^"]+)"', body)]
        assert "<img" in body or "data-widget" in opening, caption
        assert files or "data-numbers" in opening or "application/json" in body, caption
        assert all((page.parent / name).is_file() for name in files)
        links.setdefault(caption, []).append(files)
    return links


def check_pages(results):
    patient, control, group = (data_links(results / f"{name}.html") for name in ("sub-01", "sub-02", "group"))
    assert len(patient) > len(control) > len(group) > 8
    (by_visit,) = (files for caption, files in patient.items() if caption.startswith("Bingham-NODDI"))
    assert [{name.split("/")[1] for name in files} for files in by_visit] == [{"ses-1"}, {"ses-2"}]
    texts = {name: (results / f"{name}.html").read_text(encoding="utf-8") for name in ("sub-02", "group")}
    assert texts["sub-02"].count("no lesion mask") == texts["group"].count("no lesion mask") == 1
    assert all("Tracts were followed with FACT" in text for text in texts.values())
    assert not any(re.search(r" -\d[\d.]* %", text) for text in texts.values())
    # One subject a group gives no interval and no test, and no row here has a note.
    assert not re.search('interval at the first visit|Paired t-tests|data-name="Note"', texts["group"])


@pytest.mark.slow
def test_the_demo_finds_what_it_planted_and_warns_of_nothing(tmp_path):
    said, results = tractlapse("demo", tmp_path), tmp_path / "results"
    (region,) = table(next(results.glob("sub-01/ses-2/dwi/*regions_stats.tsv")))
    assert (region["measure"], region["pathway"].split(" or ")[0]) == ("anisotropy", "Left corticospinal tract")
    assert float(region["low"]) < -100 * INJURY.loss < float(region["high"])
    assert read_record(next(results.glob("sub-02/ses-2/dwi/*summary.json")))["verdict"] == "no-change"
    lesions = [row for row in table(results / "group/lesions.tsv") if row["participant_id"] == "sub-01"]
    cores = [float(row["axonal_loss"]) for row in lesions if row["position"] == "core"]
    assert cores == pytest.approx([100 * PLAQUE.loss] * 2, abs=5)
    assert said.stdout.count("Planted:") == said.stdout.count("Found:") == 3
    assert "warning" not in (said.stdout + said.stderr).lower()
    lines = said.stdout.splitlines()
    assert 5 < sum("sub-01" in line for line in lines) <= 30 and len(lines) <= 3 * 30
    assert sum(len(log.read_text().splitlines()) for log in tmp_path.rglob("run.log")) > 150
    for page in ("sub-01.html", "sub-02.html"):
        text = (results / page).read_text(encoding="utf-8")
        assert 'class="warning"' not in text
        assert 'class="tag warn"' not in text
    check_pages(results)
    assert megabytes(tmp_path, hidden=True) < 300


@pytest.mark.parametrize("name", ["bids", "lesion-masks", "results"])
def test_the_demo_leaves_a_users_folder_alone(tmp_path, name):
    (tmp_path / name).mkdir()
    assert "Give a new folder" in tractlapse("demo", tmp_path, expect=2).stderr
    assert list(tmp_path.rglob("*")) == [tmp_path / name]
