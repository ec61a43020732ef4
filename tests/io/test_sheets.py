import pytest
from hypothesis import given
from hypothesis import strategies as st

from tractlapse.core.errors import InputError
from tractlapse.io.studies.discovery import read_participants
from tractlapse.io.studies.timing import read_timeline
from tractlapse.io.tabular.long_tables import names_a_subject, read_frame
from tractlapse.io.tabular.sheets import read_sheet
from tractlapse.io.tabular.tables import Column, read_table, write_table

ROWS = [["participant_id", "group", "age"], ["sub-01", "contrôle", "31.5"], ["sub-02", "MS", "n/a"]]


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return tmp_path_factory.mktemp("sheets")


def participants(root, text):
    (root / "participants.tsv").write_text(text, encoding="utf-8")
    return read_participants(root)


def timeline(tmp_path, cells, column="acq_time"):
    folder = tmp_path / "sub-01"
    folder.mkdir()
    rows = "".join(f"ses-{label}\t{cell}\n" for label, cell in cells.items())
    (folder / "sub-01_sessions.tsv").write_text(f"session_id\t{column}\n{rows}")
    return read_timeline(folder, [f"ses-{label}" for label in cells])


@given(
    st.sampled_from([("\t", "."), (",", "."), (";", ","), ("\t", ","), (" ", ".")]),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
    st.sampled_from([str, str.upper, str.title]),
    st.sampled_from(["{}", '"{}"']),
    st.sampled_from(["", "Our study\n\n"]),
)
def test_every_spelling_reads_the_same(root, marks, newline, encoding, case, quoted, title):
    rows = [map(case, ROWS[0]), *ROWS[1:]]
    text = "".join(marks[0].join(quoted.format(cell.replace(".", marks[1])) for cell in row) + newline for row in rows)
    (root / "participants.tsv").write_bytes((title + text).encode(encoding))
    assert read_participants(root) == {row[0]: dict(zip(ROWS[0], row, strict=True)) for row in ROWS[1:]}


def test_labels_that_a_spreadsheet_changed_find_their_folders(tmp_path):
    for name in ("sub-01", "sub-ABC"):
        (tmp_path / name).mkdir()
    assert list(participants(tmp_path, "participant_id\n1\nSub-abc\n7\n")) == ["sub-01", "sub-ABC", "sub-7"]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,250", "3,5"], ["1.250", "3.5"]),
        (["1,250", "3.5"], ["1250", "3.5"]),
        (["1.250,5", "1.100"], ["1250.5", "1100"]),
        (["1 250", "007"], ["1250", "007"]),
        (["1,5", "left, 2"], ["1,5", "left, 2"]),
    ],
)
def test_a_column_settles_its_decimal_mark(tmp_path, cells, expected):
    sheet = participants(tmp_path, f"participant_id\tx\nsub-1\t{cells[0]}\nsub-2\t{cells[1]}\n")
    assert [row["x"] for row in sheet.values()] == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("participant_id\tx\nsub-1\t1,250\n", "thousands separator"),
        ("participant_id,age\nsub-1,31,5\n", "line 2 has 3 cells"),
        ("participant_id\tx\nsub-1\ta\nsub-1\tb\n", "line 3 lists sub-1 a second time"),
        ("participant_id\tAge\tage\n", "two columns named age"),
        ('participant_id\tx\nsub-1\t"a\nsub-2\tb\n', "quotation marks"),
        ("subject\tx\n", "no column named participant_id"),
    ],
)
def test_an_ambiguous_table_names_the_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        participants(tmp_path, text)


@pytest.mark.parametrize(
    ("later", "earlier"),
    [
        ("2024-03-25", "2024-02-01"),
        ("2024-03-25T10:00:00.000000", "2024-02-01T10:00:00Z"),
        ("2024-03-25 12:00+02:00", "2024-02-01 10:00"),
        ("2024/3/25", "20240201"),
        ("25/03/2024", "01/02/2024"),
        ("3/25/2024 2:00 PM", "2/1/2024 14:00"),
        ("25.03.24", "01.02.24"),
        ("25 March 2024", "Feb 1st, 2024"),
        ("Mon, 25-MAR-2024", "1-Feb-24"),
        ("45376", "45323"),
    ],
)
def test_dates_order_the_visits(tmp_path, later, earlier):
    assert list(timeline(tmp_path, {"a": later, "b": earlier}).days.items()) == [("ses-b", 0), ("ses-a", 53)]


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["01/02/2024", "02/01/2024"], "day or the month first"),
        (["25/03/2024", "03/25/2024"], "mix"),
        (["2024-02-30", "2024-01-01"], "'2024-02-30' is not a date"),
        (["2024-02-03", "2024-01-01", "n/a"], "no time for ses-c"),
    ],
)
def test_dates_are_not_guessed(tmp_path, cells, cause):
    with pytest.raises(InputError, match=cause):
        timeline(tmp_path, dict(zip("abc", cells, strict=False)))


def test_ages_stand_in_for_dates(tmp_path):
    assert timeline(tmp_path, {"a": "32,5", "b": "30,5"}, "Age").days == {"ses-b": 0, "ses-a": 730.5}


@pytest.mark.parametrize("order", [["2", "10"], ["pre", "post"], ["test", "retest"], ["baseline", "6m", "12m"]])
def test_without_times_names_give_the_order(tmp_path, order):
    labels = [f"ses-{label}" for label in order]
    assert list(read_timeline(tmp_path, labels[::-1]).days.items()) == [(label, None) for label in labels]


@pytest.mark.parametrize(
    "read", [lambda path: read_sheet(path, "participant_id"), lambda path: read_frame(path, names_a_subject, "")]
)
def test_a_point_beside_decimal_commas_is_not_taken_for_a_decimal_point(tmp_path, read):
    (path := tmp_path / "table.csv").write_text("participant_id;days;fa\n01;365;0,5\n02;1.400;0,4\n")
    with pytest.raises(InputError, match=r"1\.400 in the column days may hold a thousands separator"):
        read(path)
    for plain in ("01;365;0.5\n02;1.400;0.4", "01;0.5;0,5\n02;1.400;0,4", "01;365;a, b\n02;1.400;0,4 or so"):
        path.write_text(f"participant_id;days;fa\n{plain}\n")
        assert len(read(path)) == 2


def as_sheet(path):
    return list(read_sheet(path, "participant_id").values())


def as_frame(path):
    return read_frame(path, names_a_subject, "").to_dict("records")


@pytest.mark.parametrize("read", [as_sheet, as_frame, read_table])
class TestEveryReader:
    @pytest.mark.parametrize("row", ["02\t41", "02\t1\t41\t7"])
    def test_a_row_of_another_length_is_refused_and_never_shifted(self, tmp_path, read, row):
        (path := tmp_path / "t.tsv").write_text(f"participant_id\tdays\tage\n01\t100\t40\n{row}\n")
        with pytest.raises(InputError, match=r"t\.tsv: line 3 has \d cells, but the header has 3"):
            read(path)

    @pytest.mark.parametrize("labels", [["5.10", "5.1"], ["007", "7"], ["1_2", "12"], ["#12", "1e3"], ["1", "2"]])
    def test_labels_are_text(self, tmp_path, read, labels):
        rows = [{"participant_id": label, "group": label} for label in labels]
        write_table(path := tmp_path / "t.tsv", dict.fromkeys(rows[0], Column("")), rows)
        assert read(path) == rows

    def test_remarks_and_rows_that_were_switched_off_are_no_rows(self, tmp_path, read):
        (path := tmp_path / "t.tsv").write_text("participant_id\tgroup\n#left\n# a\tb\n#sub-1\tc\nsub-2\td\n")
        assert read(path) == [{"participant_id": "sub-2", "group": "d"}]


@pytest.mark.parametrize("read", [as_sheet, as_frame])
def test_a_column_named_id_names_the_subjects(tmp_path, read):
    (path := tmp_path / "t.csv").write_text("ID,group\n01,a\n")
    assert read(path) == [{"participant_id": "01", "group": "a"}]


@pytest.mark.parametrize("labels", [["5.10", "5.1"], ["007", "7"], ["1_2", "nan"]])
def test_labels_in_any_column_of_our_tables_come_back_beside_numbers(tmp_path, labels):
    rows = [{"site": label, "fa": value} for label, value in zip(labels, [5.1, 7], strict=True)]
    write_table(tmp_path / "t.tsv", dict.fromkeys(rows[0], Column("")), rows)
    assert read_table(tmp_path / "t.tsv") == rows


def test_a_table_of_profiles_may_be_larger_than_any_other_text(tmp_path):
    rows = "".join(f"{n}\t{'n/a' if n == 39_999 else n / 4}\t{'x' * 850}\n" for n in range(40_000))
    (path := tmp_path / "t.tsv").write_text(f"participant_id\tfa\tnote\n{rows}")
    frame = read_frame(path, names_a_subject, "")
    assert path.stat().st_size > 32 << 20
    assert frame.fa.dropna().tolist() == [n / 4 for n in range(39_999)] and frame.participant_id.iloc[-1] == "39999"
