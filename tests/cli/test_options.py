from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tractlapse.cli.parser import parse
from tractlapse.cli.reference import with_options
from tractlapse.cli.values import every_setting
from tractlapse.core.errors import InputError
from tractlapse.settings.options import flag
from validation.common.running import tractlapse

BIDS = ["in", "out", "participant"]


def settings_with(path, content, *flags):
    path.write_bytes(content)
    return parse([*BIDS, "--config-file", str(path), *flags])[1]


def test_underscores_and_aliases_mean_the_same():
    plain = parse([*BIDS, "--participant-label", "01", "02", "--session-label", "a", "--seeds", "1000"])[1]
    assert plain == parse([*BIDS, "--participant_label", "01", "02", "--session-id", "a", "--seeds", "1e3"])[1]
    assert plain.selection.participant_label == ("01", "02")


@pytest.mark.parametrize(
    "flags",
    [["--seeds", "0"], ["--seeds", "2.5"], ["--change-threshold", "nan"], ["--recipe", "best"], ["--analyses", "all"]],
)
def test_a_bad_value_names_its_flag(flags):
    with pytest.raises(InputError, match=flags[0]):
        parse([*BIDS, *flags])


@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
    st.sampled_from(["22.5", "22,5", '"22,5"']),
    st.sampled_from([str.lower, str.upper]),
    st.sampled_from(['["tck", "trk"]', '"tck; trk"']),
)
def test_a_settings_file_reads_the_same_however_it_was_saved(tmp_path_factory, encoding, end, number, case, formats):
    lines = [
        "[differential]",
        f"change-threshold = {number}",
        "fix_bvecs = true",
        f"tract_format = {formats}",
        "seeds\xa0=\xa09",
    ]
    found = settings_with(
        tmp_path_factory.getbasetemp() / "s.toml", case(end.join(lines)).encode(encoding), "--seeds", "7"
    )
    assert (found.differential.change_threshold, found.differential.seeds) == (22.5, 7)
    assert (found.quality.fix_bvecs, found.general.tract_format) == (True, ("tck", "trk"))


@pytest.mark.parametrize(
    ("line", "cause"),
    [(b"seeds = 5,000", "thousands"), (b"seed = 5", "Write seeds"), (b'seeds = "many"', "whole number")],
)
def test_a_faulty_settings_file_is_named_with_the_cause(tmp_path, line, cause):
    with pytest.raises(InputError, match=f"s.toml.*{cause}"):
        settings_with(tmp_path / "s.toml", line)


def test_paths_in_a_settings_file_are_relative_to_it(tmp_path):
    assert settings_with(tmp_path / "s.toml", b'atlas = "bundles"').differential.atlas == tmp_path / "bundles"


@pytest.mark.slow
def test_bad_input_gets_one_line_and_writes_nothing(tmp_path):
    for arguments in (["pair", "a.nii.gz", "b.nii.gz", "-o", "out"], [".", ".", "participant"], [".", "out", "group"]):
        done = tractlapse(*arguments, expect=2, cwd=tmp_path)
        assert len(done.stderr.splitlines()) == 1
        assert list(tmp_path.iterdir()) == []


def test_the_manual_lists_the_options_as_they_are():
    page = (Path(__file__).parents[2] / "docs/options.md").read_text()
    assert page == with_options(page), "run `make options`"
    assert [one.name for one in every_setting() if f"`{flag(one.name)}" not in page] == []
    assert all(f"`{name} " in page for name in ("--reversed", "--series", "--sham", "--participants", "--measures"))
