"""A fault of a table is named, and gives no effect."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.profiles.test_any_table import FRAME
from tractlapse.cli.main import main
from tractlapse.core.errors import InputError
from tractlapse.io.tools.tractometry import read_tractometry
from tractlapse.profiles.frames import study_of
from tractlapse.settings.analysis import Grouping

LATER = FRAME.days > 0
LOST = LATER & (FRAME.participant_id == "12") & (FRAME.bundle == "CST_left")


def read(frame, measure="fa", **grouping):
    profiles, design = study_of(frame, [measure], Grouping(**grouping))
    curves = {
        (bundle, who, visit): curve
        for bundle, visits in profiles.of(measure).items()
        for who, own in visits.items()
        for visit, curve in own.items()
    }
    return pd.DataFrame(curves).sort_index(axis=1), " ".join(design.notes)


@pytest.fixture(scope="module")
def callosum(data):
    wide = pd.read_csv(data / "ms_cohort/callosum.tsv", sep="\t").drop(columns="pasat")
    return pd.wide_to_long(wide, "fa", ["participant_id", "session_id"], "node", sep="_").reset_index()


@pytest.mark.parametrize("measure", ["fa", "mtr"])
@pytest.mark.parametrize(("code", "cause"), [(0, "zero"), (-999, "-999"), (9999, "9999")])
def test_codes_for_a_lost_bundle_are_missing_values(measure, code, cause):
    frame = FRAME.rename(columns={"fa": measure})
    found, notes = read(frame.assign(**{measure: frame[measure].mask(LOST, code)}), measure)
    assert found.equals(read(frame[~LOST], measure)[0]) and cause in notes


def test_a_true_zero_stays():
    load = np.maximum(FRAME.fa - 0.5, 0)
    found, notes = read(FRAME.assign(load=load), "load")
    assert found.notna().all(axis=None) and not notes


def test_a_coded_covariate_is_missing_and_an_impossible_time_is_refused():
    age = 40.0 + FRAME.participant_id.astype(int)
    assert "age is -999" in read(FRAME.assign(age=age.mask(age == 45, -999)), covariates=("age",))[1]
    for days, cause in ((-999, "missing value"), (66_000, "181 years")):
        with pytest.raises(InputError, match=cause):
            read(FRAME.assign(days=FRAME.days.mask(LATER & (FRAME.participant_id == "03"), days)))


@pytest.mark.parametrize(("factor", "rows"), [(1e-3, LATER), (1e-3, FRAME.days >= 0), (1e3, LOST), (1e-9, LATER)])
def test_diffusivities_are_read_in_the_unit_of_their_label(factor, rows):
    frame = FRAME.assign(md=1.3 - FRAME.fa)
    found, notes = read(frame.assign(md=frame.md.mask(rows, factor * frame.md)), "md")
    np.testing.assert_allclose(found, read(frame, "md")[0])
    assert "converted to µm²/ms" in notes


def test_pyafqs_diffusivities_keep_their_unit_which_is_said():
    found, notes = read(FRAME.assign(dti_md=1e-3 * (1.3 - FRAME.fa)), "dti_md")
    assert found.max(axis=None) < 2e-3 and "is mm²/s" in notes


def test_no_real_profile_is_taken_for_reversed_but_those_that_are(callosum):
    true, notes = read(callosum)
    assert "reversed" not in notes
    found, notes = read(
        callosum.assign(
            node=callosum.node.mask(callosum.days > 0, callosum.node.max() + callosum.node.min() - callosum.node)
        )
    )
    assert np.isclose(found, true, equal_nan=True).all(0).mean() > 0.98 and "other end" in notes


@pytest.mark.parametrize("rows", [LOST, FRAME.participant_id > "10"], ids=["one visit", "one site"])
def test_in_a_bundle_with_unlike_ends_single_visits_and_whole_subjects_are_turned(rows):
    frame = FRAME.assign(fa=FRAME.fa + 0.03 * FRAME.node)
    assert read(frame.assign(node=frame.node.mask(rows, 11 - frame.node)))[0].equals(read(frame)[0])


def test_letter_case_makes_no_second_person():
    frame = FRAME.assign(participant_id="sub-" + FRAME.participant_id)
    found, notes = read(frame.assign(participant_id=frame.participant_id.mask(LATER, frame.participant_id.str.upper())))
    assert found.equals(read(frame)[0]) and "letter case" in notes


def tractseg_study(root, second):
    """Age alone sets FA, and one group is older."""
    random, lines = np.random.default_rng(0), []
    for number in range(24):
        age = 30 + 15 * (number % 2) + random.normal(0, 6)
        (root / f"data/s{number}").mkdir(parents=True)
        values = 0.7 - 0.004 * age + random.normal(0, 0.004, (10, 2))
        np.savetxt(root / f"data/s{number}/Tractometry.csv", values, delimiter=";", header="CST_left;CC_1", comments="")
        lines.append(f"s{number} {number % 2} {age:.1f}\n")
    (root / "lists").mkdir()
    head = f"# tractometry_path=data/SUBJECT_ID/Tractometry.csv\n# bundles=CST_left\n\nsubject_id {second} Age\n"
    (root / "lists/subjects.txt").write_text(head + "".join(lines))
    return root / "lists/subjects.txt"


def test_tractsegs_target_is_a_score_and_its_path_starts_from_the_current_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = read_tractometry([tractseg_study(tmp_path, "target")])
    assert (found.scores, found.covariates, set(found.frame.bundle)) == (("target",), ("age",), {"CST_left"})


def test_tractsegs_confounds_are_adjusted_for_and_a_refused_rerun_marks_the_results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    listing, options = tractseg_study(tmp_path, "group"), ["-o", "out", "--permutations", "200", "--nprocs", "1"]
    assert main(["stats", str(listing), *options]) == 0
    assert pd.read_csv("out/group/bundles_change.tsv", sep="\t").query("term == 'group'").p.min() > 0.05
    assert "results are stale" not in (tmp_path / "out/group.html").read_text()
    (tmp_path / "data/s3/Tractometry.csv").unlink()
    assert main(["stats", str(listing), *options]) == 2
    assert json.loads((tmp_path / "out/group/stats_provenance.json").read_text())["state"] == "stale"
    assert "results are stale" in (tmp_path / "out/group.html").read_text()
