import pytest

from tractlapse.io.storage.files import read_record
from tractlapse.simulate.demo import INJURY, PLAQUE
from validation.common.measuring import megabytes
from validation.common.running import table, tractlapse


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
    assert megabytes(tmp_path, hidden=True) < 300


@pytest.mark.parametrize("name", ["bids", "lesion-masks", "results"])
def test_the_demo_leaves_a_users_folder_alone(tmp_path, name):
    (tmp_path / name).mkdir()
    assert "Give a new folder" in tractlapse("demo", tmp_path, expect=2).stderr
    assert list(tmp_path.rglob("*")) == [tmp_path / name]
