import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tractlapse.cli.main import main
from tractlapse.io.storage.files import write_json
from tractlapse.io.studies.discovery import find_study, read_participants
from tractlapse.io.studies.visit_labels import order_labels
from tractlapse.settings import Settings
from tractlapse.settings.inputs import Selection
from tractlapse.simulate.tiny import add_scan
from tractlapse.workflows.engine.graph import Folders, SubjectGraph
from tractlapse.workflows.engine.members import call_roll
from tractlapse.workflows.engine.provenance import record_path
from tractlapse.workflows.registry import init_subject_wf

CLEAR = """initial followup, 6mo 1yr, 2wk 1mo, acute subacute chronic, scan rescan, screening m06, bline 6mo,
preop postop 3mo, Nov2019 Mar2020, first second third, d7 m1 y1, intake 12m, 2 10, pre mid post, PreOp PostOp,
pretreatment posttreatment, baseline FU1 FU2, baseline followup followup2, BL V04 V06, sc bl m06 m12, T0 T1,
baselineYear1Arm1 2YearFollowUpYArm1, 20191130 20200301, 30112019 15032020, 30Nov2019 01Mar2020, 201911 202003,
48hr 2weeks 6months 2years, sixmonths oneyear, 1y 1y6m 2y, 6mo 1p5y 2y, 1st 2nd 3rd, I II IV V IX, early late,
pre2wk post6mo, baseline week12 eos, P7 P14 P60, 1placebo 2drug, admission discharge 3mo, pre post followup,
postop6w postop3m, dayminus7 day1, pre1 pre2 post, visit1month0 visit2month6, pretest posttest"""
UNCLEAR = """drug placebo, off on, a b, Nov Mar, 3T 7T, site1 site2, 10mg 20mg, baseline 6mo followup, pre 6wk post,
01022020 02012020, predrug postplacebo, baseline drug, 6mo 180d 180days, 2h 30m"""
SESSIONS = "sub-1/sub-1_sessions.tsv"


def labelled(scheme):
    return [f"ses-{label}" for label in scheme.split()]


def study(root, labels="a b", files=None, **selection):
    for label in labelled(labels):
        add_scan(root, "sub-1", label)
    for name, text in (files or {}).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text if isinstance(text, str) else json.dumps(text))
    return find_study(root, Settings(selection=Selection(**selection)))


def subject(*arguments, **selection):
    (found,) = study(*arguments, **selection).subjects
    return found


def days(found):
    return [(visit.label[4:], None if visit.days is None else round(visit.days)) for visit in found.visits]


def column(name, later, earlier):
    return f"session_id\t{name}\nses-a\t{later}\nses-b\t{earlier}\n"


@pytest.mark.parametrize("scheme", [scheme.strip() for scheme in CLEAR.split(",")])
def test_labels_are_read_for_their_meaning(scheme):
    for spelled in (
        (scheme, scheme.upper(), scheme.lower()) if "1p5" not in scheme and "Arm" not in scheme else [scheme]
    ):
        found = order_labels(labelled(spelled)[::-1])
        assert (found.labels, found.certain) == (labelled(spelled), True)


@pytest.mark.parametrize("scheme", [scheme.strip() for scheme in UNCLEAR.split(",")])
def test_labels_that_do_not_tell_are_not_trusted(scheme):
    found = order_labels(labelled(scheme))
    assert not found.certain and not found.days


@given(
    st.lists(st.tuples(st.integers(1, 99), st.sampled_from([("d", 1), ("wk", 7), ("Months", 30.4375), ("yr", 365.25)]),
                       st.sampled_from(["{0}{1}", "{1}{0:02}", "fu{0}{1}"])),
             min_size=2, max_size=5, unique_by=lambda one: one[0] * one[1][1])
)  # fmt: skip
def test_any_mixture_of_units_gives_its_days(visits):
    truth = {"ses-" + form.format(count, unit): count * length for count, (unit, length), form in visits}
    found = order_labels(list(truth))
    assert found.labels == sorted(truth, key=truth.get) and found.days == pytest.approx(truth)


@given(st.lists(st.text("abdmpy0129preostNOV٣²", max_size=9), min_size=1, max_size=4, unique=True))
def test_no_label_is_lost_and_their_listing_does_not_matter(labels):
    assert sorted(order_labels(labels).labels) == sorted(labels)
    assert order_labels(labels) == order_labels(labels[::-1])


@pytest.mark.parametrize(
    "files",
    [
        {SESSIONS: column("age_months", 18, 6)},
        {SESSIONS: column("diff_months", 12, 0)},
        {SESSIONS: column("Age at session", 31.5, 30.5)},
        {SESSIONS: column("interview_age", 132, 120)},
        {SESSIONS: column("weeks_since_injury", 54.18, 2)},
        {SESSIONS: column("EXAMDATE", "2022-03-01", "2021-03-01")},
        {SESSIONS: column("age", 18, 6), "sub-1/sub-1_sessions.json": {"age": {"Units": "months"}}},
        {SESSIONS: column("age", 92.18, 40), "sessions.json": {"Age": {"Units": "weeks"}}},
        {SESSIONS: column("acq_time\tage", "1900-01-01T09:00\t8", "1900-01-01T10:00\t7")},
        {SESSIONS: column("birth_date\tage_at_onset\tage", "1980-02-02\t30\t41", "1981-02-02\t31\t40")},
        {"sessions.tsv": "participant_id,session_id,date\n1,a,2022-03-01\n1,b,2021-03-01\n2,a,2020-01-01\n"},
        {"participants.tsv": "participant_id\tsession\tage\nsub-1\ta\t41\nsub-1\tb\t40\n"},
        {
            "sub-1/ses-a/dwi/sub-1_ses-a_dwi.json": {"AcquisitionDateTime": "2022-03-01T09:00:00.000000"},
            "sub-1/ses-b/dwi/sub-1_ses-b_dwi.json": {"AcquisitionDateTime": "20210301090000"},
        },
    ],
)
def test_every_record_of_time_is_read(tmp_path, files):
    found = subject(tmp_path, "a b", files)
    assert days(found) == [("b", 0), ("a", 365)] and not found.order_doubt and not found.nominal_days


@pytest.mark.parametrize("cells", [("2000-05-05", "2000-05-05"), ("1900-01-01T09:00", "1900-01-01T11:00")])
def test_anonymised_dates_are_no_dates(tmp_path, cells):
    found = subject(tmp_path, "a b", {SESSIONS: column("acq_time", *cells)})
    assert days(found) == [("a", None), ("b", None)] and "assumed" in found.order_doubt


def test_the_hours_of_one_sitting_order_it(tmp_path):
    found = subject(tmp_path, "a b", {SESSIONS: column("acq_time", "2021-05-05T11:00", "2021-05-05T09:00")})
    assert found.baseline == "ses-b" and not found.order_doubt


def test_units_in_labels_give_nominal_days_that_dates_override(tmp_path):
    found = subject(tmp_path, "bl 1yr 6mo")
    assert days(found) == [("bl", 0), ("6mo", 183), ("1yr", 365)] and found.nominal_days
    found = subject(tmp_path, "", {SESSIONS: "session_id\tdays\nbl\t0\n6mo\t200\n1yr\t400\n"})
    assert days(found) == [("bl", 0), ("6mo", 200), ("1yr", 400)] and not found.nominal_days


@pytest.mark.parametrize(
    "options",
    [{"session_order": ("b", "ses-a")}, {"baseline": "b"}, {"time_column": "Period"}, {"time_column": "seen"}],
)
def test_the_user_can_settle_the_order(tmp_path, options):
    found = subject(tmp_path, "a b", {SESSIONS: column("period\tseen", "2\t2 May 2020", "1\t1 May 2020")}, **options)
    assert [visit.label for visit in found.visits] == ["ses-b", "ses-a"] and not found.order_doubt
    assert found.visits[1].days == (1 if options.get("time_column") == "seen" else None)


@pytest.mark.parametrize("options", [{"session_order": ("b",)}, {"time_column": "absent"}])
def test_an_incomplete_order_is_refused(tmp_path, options):
    (refusal,) = study(tmp_path, **options).skipped
    assert refusal.exit_status == 2 and "--" + next(iter(options)).replace("_", "-") in refusal.reason


def test_a_sham_has_no_say_in_the_order_or_the_days(tmp_path):
    found = subject(tmp_path, "6mo sham bl", sham_session="sham")
    assert [(visit.label, visit.days) for visit in found.time_points] == [("ses-bl", 0), ("ses-6mo", 182.625)]
    assert not found.order_doubt


@pytest.mark.parametrize("place", ["linked", "sourcedata/raw", "option"])
def test_a_derivative_takes_its_tables_from_the_raw_dataset(tmp_path, place):
    root = tmp_path / "prepared"
    raw = root / place if "/" in place else tmp_path / "the raw data"
    links = {"templates": "https://example.org/t", "raw": raw.as_uri()} if place == "linked" else {}
    files = {
        "dataset_description.json": {"GeneratedBy": [{"Name": "other"}], "DatasetLinks": links},
        raw / "participants.tsv": "participant_id\tgroup\nsub-1\tms\n",
        raw / SESSIONS: column("days", 30, 0),
        raw / "sub-1/ses-a/dwi/sub-1_ses-a_dwi.json": {"Manufacturer": "GE", "DeviceSerialNumber": "77"},
    }
    found = study(root, "a b", files, raw_dir=raw if place == "option" else None)
    assert days(found.subjects[0]) == [("b", 0), ("a", 30)] and found.participants["sub-1"]["group"] == "ms"
    assert [visit.scanner for visit in found.subjects[0].visits] == [{}, {"manufacturer": "GE"}]


def test_a_row_for_each_visit_gives_the_subject_and_each_visit_their_columns(tmp_path):
    table = "participant_id\tsession_id\tgroup\tscore\nsub-1\tses-a\tn/a\t3\nsub-1\tses-b\tms\t5\n"
    found = subject(tmp_path, "a b", {"participants.tsv": table})
    assert [visit.attributes["score"] for visit in found.visits] == ["3", "5"]
    assert read_participants(tmp_path)["sub-1"]["group"] == "ms"


def test_the_dry_run_says_what_was_assumed_and_what_is_nominal(tmp_path, capsys):
    for scheme, said in (("drug placebo", "assumed"), ("1yr 6mo", "nominal")):
        study(tmp_path / said, scheme)
        assert main([str(tmp_path / said), str(tmp_path / "out"), "participant", "--dry-run"]) == 0
        text = capsys.readouterr().out
        assert [word for word in ("assumed", "nominal") if word in text] == [said]
    assert "ses-1yr, day 182.625:" in text and "compare ses-1yr with ses-6mo" in text


def test_a_sham_is_no_time_point_at_the_group_level(tmp_path):
    table = "participant_id\tsession_id\tscore\nsub-1\tses-a\t3\nsub-1\tses-b\t5\n"
    study(tmp_path / "in", "a b sham", {"participants.tsv": table})
    record = {
        "state": "done",
        "files": {"bundles": ["result"]},
        "visits": {"ses-b": None, "ses-sham": None, "ses-a": None},
        "sham": "ses-sham",
        "scanners": {"ses-a": {"model": "Prisma"}, "ses-sham": {}},
    }
    write_json(record_path(tmp_path, "sub-1"), record)
    (tmp_path / "result").touch()
    (member,) = call_roll(tmp_path / "in", tmp_path, Settings()).members
    assert list(member.days) == ["ses-b", "ses-a"] and member.scanners == {"ses-a": {"model": "Prisma"}}
    assert (member.attributes["score"], member.visit_attributes["ses-a"]["score"]) == ("5", "3")


def test_only_the_comparison_of_two_scans_uses_the_sham(tmp_path):
    graph = SubjectGraph(subject(tmp_path, "1 2 sham", sham_session="sham"), Settings(), Folders(tmp_path, tmp_path))
    init_subject_wf(graph)
    assert {node.analysis for node in graph.nodes.values() if "sham" in node.scope} == {"differential", "preparation"}
