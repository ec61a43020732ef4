import dataclasses
import shutil

import numpy as np
import pandas as pd
import pytest

from tractlapse.io.results.naming import Naming
from tractlapse.profiles.atlas_subjects import choose_founders, write_founders
from tractlapse.simulate.dataset import write_study, write_visit
from tractlapse.simulate.samples import small_scan
from validation.common.running import steps, table, tractlapse

pytestmark = pytest.mark.slow

OPTIONS = (
    "--analyses",
    "profiles",
    "--preprocessed",
    "--nprocs",
    1,
    "--bundles",
    "Arcuate",
    "InferiorFrontoOccipitalLeft",
)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A patient whose left arcuate is injured, and a control whose second scan has a flipped gradient axis."""
    root = tmp_path_factory.mktemp("profiles")
    flipped = dataclasses.replace(small_scan(3), gradients=small_scan(3).gradients.rotated(np.diag([1.0, -1, 1])))
    for subject, scans in (
        ("sub-1", (small_scan(0), small_scan(1, injured=True))),
        ("sub-2", (small_scan(2), flipped)),
    ):
        for number, scan in enumerate(scans, 1):
            write_visit(root / "bids", Naming(subject, f"ses-{number}"), scan)
    write_study(root / "bids", {"sub-1": "=patient", "sub-2": "control"}, {"ses-1": 0, "ses-2": 300})
    tractlapse(root / "bids", root / "out", "participant", *OPTIONS, expect=3)
    shutil.rmtree(root / "out/.work")
    tractlapse(root / "bids", root / "out", "group", *OPTIONS)
    shutil.copytree(root / "out/group", root / "first")
    return root


def test_the_table_shows_the_injury_and_has_a_row_for_all_that_is_missing(study):
    frame = pd.read_csv(study / "first/profiles.tsv", sep="\t")
    assert len(frame) == 4 * 3 * 50 and frame[frame.fa.isna()].note.notna().all()
    assert (
        frame.query("participant_id == 'sub-2' and session_id == 'ses-2'").note.str.contains("stopped by quality").all()
    )
    fa = frame.query("participant_id == 'sub-1'").pivot(index=["bundle", "node"], columns="session_id", values="fa")
    change = fa["ses-2"] - fa["ses-1"]
    assert change["ArcuateLeft"].median() < -0.2 and change["ArcuateRight"].abs().max() < 0.03
    report = (study / "out/sub-1.html").read_text()
    assert "Centres before (orange) and after" in report and "the group level makes them" not in report
    first, *_, last = (row for row in table(study / "first/atlas/nodes.tsv") if row["bundle"] == "ArcuateLeft")
    assert (float(first["mni_y"]), float(last["mni_z"])) == pytest.approx((-10, 4), abs=3)


def test_afq_files_hold_only_identifiers_and_measures(study):
    nodes = pd.read_csv(study / "first/afq/nodes.csv").set_index(["subjectID", "sessionID", "tractID", "nodeID"])
    assert nodes.index.is_unique and (nodes.dtypes == "float64").all()
    ours = pd.read_csv(study / "first/profiles.tsv", sep="\t").query("bundle != 'InferiorFrontoOccipitalLeft'")
    assert np.array_equal(nodes.dti_fa, ours.fa, equal_nan=True)
    assert pd.read_csv(study / "first/afq/subjects.csv").group.tolist() == ["'=patient", "control"]


def test_with_a_fixed_atlas_a_subjects_numbers_do_not_depend_on_the_others(study):
    folders = (study / "bids", study / "out", "group", *OPTIONS, "--population-atlas")
    assert "which a run overwrites" in " ".join(
        tractlapse(*folders, study / "out/group/atlas", expect=2).stderr.split()
    )
    tractlapse(*folders, study / "first/atlas", "--participant-label", "1")
    assert not any(name.endswith(("build_population_atlas", "finish_atlas")) for name in steps(study / "out"))
    before = [row for row in table(study / "first/profiles.tsv") if row["participant_id"] == "sub-1"]
    assert table(study / "out/group/profiles.tsv") == before


def test_a_new_subject_joins_without_a_new_atlas_and_moves_nobodys_numbers(study, tmp_path):
    for name in ("bids", "out"):
        shutil.copytree(study / name, tmp_path / name)
    folders = (tmp_path / "bids", tmp_path / "out")
    shutil.rmtree(tmp_path / "out/group")
    write_visit(tmp_path / "bids", Naming("sub-3", "ses-1"), small_scan(4))
    (tmp_path / "bids/participants.tsv").write_text("participant_id\nsub-1\nsub-2\nsub-3\n")
    tractlapse(*folders, "group", *OPTIONS)
    before = table(tmp_path / "out/group/profiles.tsv")
    tractlapse(*folders, "participant", *OPTIONS, "--participant-label", "3")
    tractlapse(*folders, "group", *OPTIONS)
    assert [name for name in steps(tmp_path / "out") if "atlas" in name] == ["group/sub-3_warp_atlas"]
    after = table(tmp_path / "out/group/profiles.tsv")
    assert after[: len(before)] == before and len(after) > len(before)
    assert "kept from an earlier run of 2 subjects" in (tmp_path / "out/group.html").read_text()


@pytest.mark.parametrize(
    ("earlier", "now", "kept"),
    [("abc", "abcd", True), ("ab", "abcd", False), ("abc", "abd", False), ("abc", "abcX", False), ("", "ab", False)],
)
def test_an_atlas_is_kept_only_while_its_founders_are_there_and_most_of_every_group(tmp_path, earlier, now, kept):
    if earlier:
        write_founders(tmp_path, list(earlier))
    groups = {label: "patient" if label.isupper() else "control" for label in now}
    assert choose_founders(tmp_path, list(now), groups) == list(earlier if kept else now)
