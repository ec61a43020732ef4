"""The statistics of a table that came from anywhere: in Python, and through `tractlapse stats`."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tractlapse
from tractlapse.cli.main import main
from tractlapse.io.tools.tractometry import read_tractometry
from tractlapse.profiles.frames import study_of
from tractlapse.settings.analysis import Grouping
from tractlapse.simulate.tubes import smooth_noise

BUNDLES, NODES = ("CST_left", "CST_right"), 12
PEOPLE = {f"{n:02}": "control" if n < 9 else "Ménière" for n in range(1, 17)}


def cohort():
    """The patients' left bundle loses 0.02 a year at the nodes 4 to 7."""
    random, keys = np.random.default_rng(0), ["participant_id", "session_id", "bundle", "node"]
    frame = pd.MultiIndex.from_product([PEOPLE, ["1", "2"], BUNDLES, range(NODES)], names=keys).to_frame(index=False)
    frame = frame.assign(group=frame.participant_id.map(PEOPLE), days=frame.session_id.map({"1": 0, "2": 1461}))
    fa = 0.5 + 0.03 * smooth_noise(random, 16, 1, 2) + 0.005 * smooth_noise(random, 16, 2, 2)
    hit = (frame.group != "control") & (frame.bundle == BUNDLES[0]) & frame.node.between(4, 7)
    return frame.assign(fa=(fa[..., :NODES].ravel() - 0.02 * hit * frame.days / 365.25).round(5))


FRAME = cohort()
VISITS = FRAME[["participant_id", "session_id", "group", "days"]].drop_duplicates()


def read(*paths, participants=()):
    """The values, groups and times, by position, so that labels may differ."""
    profiles, design = study_of(read_tractometry(paths, participants).frame, ["fa"], Grouping())
    values = [list(own.values()) for name in BUNDLES for own in profiles.curves[name, "fa"].values()]
    return (
        np.array(values).round(5).tolist(),
        list(design.groups.of.values()),
        [[*own.values()] for own in design.times.values()],
    )


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    FRAME.to_csv(path := tmp_path_factory.mktemp("table") / "plain.tsv", sep="\t", index=False)
    values, groups, times = found = read(path)
    assert values[0][1] == FRAME.fa[24:36].tolist() and groups == [*PEOPLE.values()] and times == [[0, 4]] * 16
    return found


def test_the_three_functions_find_the_planted_change_whatever_the_order_of_rows():
    along = tractlapse.compare_profiles(FRAME.sample(frac=1, random_state=0), measures=["fa"], permutations=500)
    found = along[(along.term == "group:time") & (along.p_bundles < 0.05)]
    assert set(found.bundle) == {"CST_left"} and {4, 5, 6, 7} <= set(found.node) <= set(range(3, 9))
    found = found[found.node.between(4, 7)]
    assert (found.estimate.round(2) == -0.02).all() and (found.low < found.estimate).all() and (found.high < 0).all()
    whole = tractlapse.compare_bundles(FRAME).query("term == 'group:time'").set_index("bundle")
    assert whole.low["CST_left"] < -0.02 / 3 < whole.high["CST_left"] and whole.p["CST_right"] > 0.05
    last = tractlapse.compare_with_controls(
        FRAME[FRAME.days > 0].assign(fa=lambda f: f.fa - 0.3 * (f.participant_id == "16"))
    )
    assert len(last) == 32 and (last.query("participant_id == '16'").p < 0.01).all()


def test_a_few_missing_nodes_cost_no_subject_and_do_not_move_the_mean():
    steep = FRAME.assign(fa=FRAME.fa + 0.03 * FRAME.node)
    lacking = (steep.days > 0) & (steep.node == steep.participant_id.astype(int) % 3 + 9 * (steep.group == "control"))
    along = tractlapse.compare_profiles(steep[~lacking], permutations=200).query("term == 'group:time'")
    assert (along.subjects == 16).all() and along.p_cluster.notna().all()
    whole, part = (tractlapse.compare_bundles(one).estimate for one in (steep, steep[~lacking]))
    assert part.tolist() == pytest.approx(whole.tolist(), abs=0.001)


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (FRAME.drop(columns="participant_id"), {}, "no column participant_id"),
        (FRAME, {"measures": "md"}, "no single measure named md"),
        (FRAME, {"covariates": ["age"]}, "no column age"),
        (FRAME.assign(session_id="1", days=0), {}, "two values of fa for 01 1 CST_left node 0"),
        (FRAME.assign(group=FRAME.session_id), {}, "01 is in the groups 1 and 2"),
        (FRAME.assign(days=FRAME.node), {}, "two values of days"),
        (FRAME.assign(fa="0.4O"), {}, "fa holds .*0.4O"),
        (FRAME.assign(node=FRAME.node / 12), {}, "whole numbers"),
        (FRAME[:0], {}, "no rows"),
    ],
)
def test_mistakes_are_named(frame, options, message):
    with pytest.raises(tractlapse.InputError, match=message):
        tractlapse.compare_profiles(frame, **options)


def test_undated_visits_follow_the_meaning_of_their_labels():
    undated = FRAME.drop(columns="days").assign(session_id=FRAME.session_id.map({"1": "pre", "2": "post"}))
    with pytest.warns(UserWarning, match="per visit"):
        rows = tractlapse.compare_bundles(undated).query("term == 'group:time' and bundle == 'CST_left'")
    assert rows.estimate.item() == pytest.approx(-0.08 / 3, abs=0.005) and rows.per.item() == "visit"


@given(
    delimiter=st.sampled_from("\t;,"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    ending=st.sampled_from(["\n", "\r\n"]),
    title=st.sampled_from(["", "sep=;\n", "FA by subject and visit\n\n"]),
    quoting=st.sampled_from([0, 1]),
    index=st.booleans(),
)
def test_a_table_reads_the_same_however_it_was_saved(
    expected, tmp_path_factory, delimiter, decimal, encoding, ending, title, quoting, index
):
    shouted = FRAME.rename(columns=lambda name: name.upper().replace("_", " "))
    text = title + shouted.to_csv(sep=delimiter, decimal=decimal, quoting=quoting, index=index) + delimiter * 3 + "\n"
    (path := tmp_path_factory.getbasetemp() / "saved.csv").write_text(text, encoding, newline=ending)
    assert read(path) == expected


def test_pyafqs_table_and_a_wide_one_read_the_same(expected, tmp_path):
    names = {"participant_id": "subjectID", "session_id": "sessionID", "bundle": "tractID", "node": "nodeID"}
    FRAME.drop(columns=["group", "days"]).rename(columns=names | {"fa": "dti_fa"}).to_csv(tmp_path / "afq.csv")
    dates = VISITS.days.map({0: "2020-01-15", 1461: "2024-01-15"})
    people = VISITS.assign(participant_id=VISITS.participant_id.astype(int), session_id="ses-" + VISITS.session_id)
    people.drop(columns="days").assign(date=dates).to_csv(tmp_path / "people.csv", index=False)
    assert read(tmp_path / "afq.csv", participants=[tmp_path / "people.csv"]) == expected
    wide = FRAME.pivot(index=[*VISITS, "bundle"], columns="node", values="fa").add_prefix("fa_")
    wide.to_csv(tmp_path / "wide.csv")
    assert read(tmp_path / "wide.csv") == expected


@pytest.mark.parametrize("layout", ["sub-{}/ses-{}/Tractometry.csv", "{}/{}/tractseg_output/Tractometry_FA.csv"])
def test_tractsegs_files_read_the_same_and_its_zeros_are_missing(expected, tmp_path, layout):
    for (who, visit), own in FRAME.groupby(["participant_id", "session_id"]):
        (path := tmp_path / "seg" / layout.format(who, visit)).parent.mkdir(parents=True)
        values = own.pivot(index="node", columns="bundle", values="fa").assign(CC_1=0.0)
        np.savetxt(path, values, delimiter=";", header=";".join(values), comments="")
    VISITS.to_csv(tmp_path / "people.csv", index=False)
    assert read(tmp_path / "seg", participants=[tmp_path / "people.csv"]) == expected
    assert read_tractometry([tmp_path / "seg"]).frame.query("bundle == 'CC_1'").fa.isna().all()


@pytest.mark.slow
def test_the_command_writes_the_functions_tables_and_spares_other_results(tmp_path, capsys):
    FRAME.assign(group=FRAME.group.replace("Ménière", "<b>$x^$")).to_csv(table := tmp_path / "table.csv", index=False)
    arguments = ["stats", str(table), "--permutations", "500", "--nprocs", "1", "-o"]
    assert main([*arguments, str(tmp_path / "out")]) == main([*arguments, str(tmp_path / "out")]) == 0
    written = pd.read_csv(tmp_path / "out/group/profiles_tests.tsv", sep="\t")
    assert written.p_cluster.tolist() == pytest.approx(
        tractlapse.compare_profiles(FRAME, permutations=500).p_cluster, rel=1e-4
    )
    page = (tmp_path / "out/group.html").read_text()
    assert "lower in &lt;b&gt;$x^$ than in control" in page and "Planning a trial" in page
    (tmp_path / "group.html").write_text("the group level's")
    assert main([*arguments, str(tmp_path)]) == 2 and "a folder of its own" in capsys.readouterr().err


@pytest.mark.parametrize(("sign", "against_damage"), [(1, False), (-1, True)])
def test_change_in_a_lone_group_may_be_the_scanners(tmp_path, sign, against_damage):
    alone = FRAME[FRAME.group != "control"]
    alone.assign(fa=0.5 + sign * (alone.fa - 0.5)).to_csv(table := tmp_path / "table.csv", index=False)
    assert main(["stats", str(table), "--permutations", "100", "--nprocs", "1", "-o", str(tmp_path / "out")]) == 0
    page = (tmp_path / "out/group.html").read_text()
    assert "No second group was followed" in page and ("against the way of damage" in page) == against_damage


@pytest.mark.slow
def test_the_real_cohort_gets_its_page(data, tmp_path):
    options = ["--covariates", "sex", "--scores", "pasat", "--permutations", "200", "-o", str(tmp_path)]
    assert main(["stats", str(data / "ms_cohort/callosum.tsv"), *options]) == 0
    assert "lower in MS than in control" in (tmp_path / "group.html").read_text()


def test_the_real_cohort_shows_the_published_findings(data):
    frame = read_tractometry([data / "ms_cohort/callosum.tsv"]).frame
    rows = tractlapse.compare_bundles(frame, covariates="sex", scores="pasat").set_index("term")
    assert rows.high["group"] < 0 < rows.low["score"] and rows.subjects["group"] == 142


def test_results_of_the_last_release_have_no_regions(tmp_path):
    (tmp_path / "summary.json").write_text("{}")
    with pytest.raises(tractlapse.InputError, match=r"regions\.tsv: does not exist; results of earlier releases"):
        tractlapse.read_pair(tmp_path).table("regions")
    (tmp_path / "regions.tsv").write_text("region\tchange\n1\t-20.5\n")
    assert tractlapse.read_pair(tmp_path).table("regions").change.tolist() == [-20.5]
