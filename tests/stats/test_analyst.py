"""What a trial's analyst relies on: exclusions, a placebo that is not healthy, and a page that hides no finding."""

import numpy as np
import pandas as pd
import pytest

import tractlapse
from tractlapse.core.errors import InputError
from tractlapse.io.imaging.scans import read_scan
from tractlapse.io.results.naming import Naming
from tractlapse.io.storage.files import write_json, write_text
from tractlapse.io.studies._exclusions import Choice, read_exclusions, table_in_force
from tractlapse.io.studies.discovery import find_study
from tractlapse.profiles.frames import study_of
from tractlapse.profiles.table_study import analyse_table
from tractlapse.settings import Settings
from tractlapse.settings.analysis import General, Grouping
from tractlapse.settings.inputs import Reading, Selection
from tractlapse.settings.lesions import Lesions
from tractlapse.settings.profiles import Profiles
from tractlapse.simulate.dataset import write_visit
from tractlapse.simulate.samples import small_scan
from tractlapse.simulate.tubes import smooth_noise
from tractlapse.stats.cohort import resolve_groups
from tractlapse.stats.mixed import fit_change
from tractlapse.workflows.engine.members import call_roll
from validation.common.cohorts import design_of

HEADER = "participant_id\tsession_id\tbundle\tvolumes\treason\n"


def test_subjects_visits_and_volumes_are_left_out_as_they_are_read(tmp_path):
    scan = small_scan(0)
    for who, visit in (("sub-01", "ses-1"), ("sub-01", "ses-2"), ("sub-02", "ses-1")):
        write_visit(tmp_path / "bids", Naming(who, visit), scan)
    (listed := tmp_path / "x.tsv").write_text(HEADER + "2\t\t\t\twithdrew\n01\t1\t\t\tmoved\n1\t2\t\t3 5-6\tspikes\n")
    study = find_study(tmp_path / "bids", Settings(selection=Selection(exclude=listed)))
    ((visit,),) = (subject.visits for subject in study.subjects)
    assert visit.label == "ses-2" and study.skipped[0].reason == "excluded: withdrew"
    np.testing.assert_allclose(read_scan(visit.runs, Reading()).data, np.delete(scan.data, [3, 5, 6], 0), atol=0.51)


def test_the_group_level_takes_only_the_visits_and_the_tracts_that_were_asked_for(tmp_path):
    """sub-1 was run on the user's bundles, and sub-2 on our own tracking."""
    days = {"ses-1": 0, "ses-2": 100, "ses-3": 200}
    for who, tracts in (("sub-1", "theirs"), ("sub-2", None)):
        files = {name: [f"{who}/{visit}/dwi/{name}.tsv" for visit in days] for name in ("lesions", "bundles")}
        for name in (*files["lesions"], *files["bundles"]):
            write_text(tmp_path / name, "")
        record = {"state": "done", "files": files, "visits": days, "settings": {"lesions": {"tracts": tracts}}}
        write_json(tmp_path / who / f"{who}_provenance.json", record)

    def found(name, **settings):
        members = call_roll(tmp_path, tmp_path, Settings(**settings)).members
        return [[one.path.parts[-3] for one in member.find(f"{name}.tsv")] for member in members]

    assert found("lesions") == found("bundles", lesions=Lesions(tracts=tmp_path)) == [list(days)] * 2
    assert found("lesions", lesions=Lesions(tracts=tmp_path)) == [list(days), []]
    mixed = call_roll(tmp_path, tmp_path, Settings(general=General(analyses=("lesions",)))).missing
    assert [one.message[:23] for one in mixed if one.what == "Lesions"] == ["Only sub-1 had --tracts"]
    assert found("bundles", selection=Selection(session_label=("1", "ses-3"))) == [["ses-1", "ses-3"]] * 2
    with pytest.raises(InputError, match="--session-label"):
        found("bundles", selection=Selection(session_label=("1", "4")))


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (HEADER + "1\t\t\t\t\n", "no reason"),
        (HEADER + "\t\t\t\tall\n", "unclear"),
        (HEADER + "1\t\t\t5-3\tx\n", "counting from 0"),
        (HEADER + "7\t\t\t\tx\n", "does not have"),
        ("participant_id\tsesion\treason\n1\t2\tx\n", "unknown column sesion"),
    ],
)
def test_a_slip_in_the_table_is_refused_and_not_kept(tmp_path, text, complaint):
    (tmp_path / "sub-01").mkdir()
    (tmp_path / "x.tsv").write_text(text)
    with pytest.raises(InputError, match=complaint):
        table_in_force(tmp_path / "x.tsv", tmp_path, tmp_path / "out", keep=True)
    assert table_in_force(None, tmp_path, tmp_path / "out", keep=True) is None


def test_a_bundle_is_left_out_for_one_visit_or_for_all(tmp_path):
    (tmp_path / "x.tsv").write_text(HEADER + "1\t2\tCingulum\t\tstrayed\n\t\tFornix\t\ttoo thin\n")
    choice = Choice({"sub-01": ("ses-1", "ses-2")}, read_exclusions(tmp_path / "x.tsv"))
    asked = [(visit, name) for visit in ("ses-1", "ses-2", "ses-3") for name in ("CingulumLeft", "Fornix")]
    assert [one for one in asked if choice.keeps("sub-01", *one)] == [("ses-1", "CingulumLeft")]


@pytest.mark.parametrize(
    ("names", "options", "healthy"),
    [
        (("placebo", "drug"), {}, None),
        (("Placebo", "drug"), {"control_group": "placebo"}, None),
        (("placebo", "drug"), {"healthy_group": "placebo"}, "placebo"),
        (("placebo", "drug", "HC"), {"control_group": "placebo"}, "HC"),
        (("young", "old"), {"control_group": "young"}, "young"),
    ],
)
def test_a_placebo_arm_is_not_healthy_unless_the_user_says_so(names, options, healthy):
    assert resolve_groups({name: {"group": name} for name in names}, Grouping(**options)).healthy == healthy


def test_three_subjects_with_two_visits_give_the_plain_t_of_change():
    from scipy import stats

    changes = [0.1, 0.3, 0.35]
    series = {f"sub-{n}": {"ses-1": n} | ({"ses-2": n + changes[n]} if n < 3 else {}) for n in range(5)}
    (effect,) = fit_change(series, design_of(dict.fromkeys(series, "n/a"), (0, 365.25)))
    assert (effect.subjects, effect.p) == (3, pytest.approx(stats.ttest_1samp(changes, 0).pvalue))


def mild_disease(loss):
    """Two controls have a stretch where tracking strayed. The patient is a little low on both sides."""
    random, rows = np.random.default_rng(0), []
    for n in range(25):
        for bundle in (
            f"{side} {name}" for name in ("Corticospinal", "Arcuate", "Uncinate") for side in ("Left", "Right")
        ):
            values = 0.5 + 0.03 * smooth_noise(random, 1)[0] - loss * (n == 24 and "Cortico" in bundle)
            values[5:12] -= 0.3 * (n < 2 and bundle == "Left Corticospinal")
            rows += [(f"sub-{n}", "patient" if n == 24 else "control", bundle, *one) for one in enumerate(values)]
    return pd.DataFrame(rows, columns=["participant_id", "group", "bundle", "node", "fa"])


def test_a_loss_is_found_where_people_differ_in_level_and_at_the_ends():
    """People's levels vary nearly as much as the loss, and the last fifth of each bundle varies more."""
    frame, random = mild_disease(0.06), np.random.default_rng(1)
    level = dict(zip(frame.participant_id.unique(), np.r_[random.normal(0, 0.045, 24), 0], strict=True))
    ends = random.normal(0, 0.09, len(frame) // 50).repeat(50) * (frame.node >= 40)
    found = tractlapse.compare_with_controls(frame.assign(fa=frame.fa + frame.participant_id.map(level) + ends))
    own = found[found.participant_id == "sub-24"]
    assert own.p.min() < 0.05 and (own[~own.bundle.str.contains("Cortico")].p > 0.05).all()


def test_wild_controls_do_not_hide_a_mild_loss_and_the_page_says_so():
    frame = mild_disease(0.045)
    plain, named = (tractlapse.compare_with_controls(frame, expect=words) for words in ((), "Corticospinal"))
    best = plain[plain.participant_id == "sub-24"].sort_values("p").iloc[0]
    assert best.p < 0.05 and "Corticospinal" in best.bundle and best.estimate < 0
    assert named[named.participant_id == "sub-24"].p.min() < best.p
    settings = Settings(profiles=Profiles(permutations=100))
    summary = analyse_table(*study_of(frame, ["fa"], Grouping()), settings).sections[0]
    texts = " ".join(getattr(block, "text", "") for block in summary.blocks)
    assert "sub-24" in texts and "No test" not in texts
