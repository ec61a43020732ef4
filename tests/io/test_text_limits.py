import pytest

from tractlapse.bundles.protocols import read_protocols
from tractlapse.cli.config import read_config
from tractlapse.core.errors import InputError
from tractlapse.io.imaging.number_files import read_words
from tractlapse.io.storage.text import read_json
from tractlapse.io.studies.discovery import find_study
from tractlapse.io.tabular.sheets import read_sheet
from tractlapse.settings import Settings
from tractlapse.simulate.tiny import add_scan


def sheet(path):
    return read_sheet(path, "id")


@pytest.mark.parametrize("reader", [read_words, read_json, read_config, read_protocols, sheet])
def test_a_huge_file_is_refused_by_name(tmp_path, reader):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(200 << 20)
    with pytest.raises(InputError, match=r"huge: is over the limit of \d+ MB"):
        reader(tmp_path / "huge")


REFUSED = {
    "arrays": (read_json, '{"a":' + "[" * 100_000, "nested more than 64"),
    "objects": (read_json, '{"a":' * 65 + "1" + "}" * 65, "nested more than 64"),
    "digits": (read_json, '{"a":' + "1" * 100_000 + "}", "thousands of digits"),
    "settings": (read_config, "a = " + "[" * 100_000, "nested more than 64"),
    "dotted keys": (read_protocols, "a." * 100_000 + "a = 1", "nested more than 64"),
    "lines": (read_words, "x\n" * 500_000, "over 50,000 lines"),
    "long word": (read_words, "0 " + "1" * 500_000 + "x", "not a number"),
    "returns": (read_words, "\r" * 1_000_000, "over 50,000 lines"),
    "columns": (sheet, "id" + "\tx" * 20_000, "10,000 columns"),
    "cells": (sheet, "id" + "\tx" * 5_000 + "\na" * 5_000, "3,000,000 cells"),
    "no header": (sheet, "x\n" * 3_000_000, "no column named id"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_is_too_deep_or_too_long_is_refused_by_name(tmp_path, case):
    reader, text, cause = REFUSED[case]
    (tmp_path / "odd").write_text(text, newline="")
    with pytest.raises(InputError, match=f"odd: .*{cause}"):
        reader(tmp_path / "odd")


@pytest.mark.parametrize("name", ["participants.tsv", "dataset_description.json"])
def test_a_file_that_visits_do_not_need_is_passed_over_when_broken_but_not_when_huge(tmp_path, name):
    add_scan(tmp_path, "sub-1", "ses-1")
    (tmp_path / name).write_text("{broken")
    study = find_study(tmp_path, Settings())
    assert study.subjects and [(entry.what, entry.exit_status) for entry in study.skipped] == [(name, 0)]
    with (tmp_path / name).open("wb") as file:
        file.truncate(200 << 20)
    with pytest.raises(InputError, match=f"{name}: is over the limit"):
        find_study(tmp_path, Settings())


def test_brackets_in_text_are_no_nesting(tmp_path):
    (tmp_path / "a.json").write_text('{"a": "\\"' + "[" * 500 + '", "b": ' + "[" * 63 + "]" * 63 + "}")
    assert len(read_json(tmp_path / "a.json")["a"]) == 501
