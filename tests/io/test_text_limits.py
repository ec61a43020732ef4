import pytest

from tractlapse.bundles.protocols import read_protocols
from tractlapse.cli.config import read_config
from tractlapse.errors import InputError
from tractlapse.io.numbers import read_words
from tractlapse.io.sheets import read_sheet
from tractlapse.io.text import read_json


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
    "cells": (sheet, "id" + "\tx" * 5_000 + "\na" * 5_000, "10,000,000 cells"),
    "no header": (sheet, "x\n" * 3_000_000, "no column named id"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_is_too_deep_or_too_long_is_refused_by_name(tmp_path, case):
    reader, text, cause = REFUSED[case]
    (tmp_path / "odd").write_text(text, newline="")
    with pytest.raises(InputError, match=f"odd: .*{cause}"):
        reader(tmp_path / "odd")


def test_brackets_in_text_are_no_nesting(tmp_path):
    (tmp_path / "a.json").write_text('{"a": "\\"' + "[" * 500 + '", "b": ' + "[" * 63 + "]" * 63 + "}")
    assert len(read_json(tmp_path / "a.json")["a"]) == 501
