"""A program that was written against a release keeps working."""

import dataclasses
import importlib
import subprocess
import sys

import pytest

import tractlapse
from tests.release.surface import described, flags
from tractlapse.cli.values import every_setting
from tractlapse.moved import MOVED

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:tractlapse.*has moved:DeprecationWarning")]


def test_every_flag_and_choice_is_still_there(surface):
    for form, old in surface["flags"].items():
        assert set(old) <= set(flags(form)), form
    today = {one.name: set(one.choices) for one in every_setting()}
    assert [name for name, old in surface["choices"].items() if not set(old) <= today[name]] == []
    assert set(surface["public"]) <= set(tractlapse.__all__)


def breaks(old, new):
    """Why a call or a use of a member that worked before would now fail."""
    names = [[name for name, _, _ in one["arguments"]] for one in (old, new)]
    places = [[name for name, keyword, _ in one["arguments"] if not keyword] for one in (old, new)]
    needed = [{name for name, _, required in one["arguments"] if required} for one in (old, new)]
    yield from (f"lost {name}" for name in {*names[0], *old["members"]} - {*names[1], *new["members"]})
    yield from (f"now needs {name}" for name in needed[1] - needed[0])
    if places[1][: len(places[0])] != places[0]:
        yield "takes its arguments in another order"


def as_renamed(old, item):
    """The released arguments under today's names, where the item still takes the old ones."""
    new_names = getattr(item, "_new_names", {})
    return old | {"arguments": [(new_names.get(name, name), *rest) for name, *rest in old["arguments"]]}


def test_renamed_arguments_and_fields_work_under_their_old_names():
    from tractlapse.io.imaging.polarity import Series
    from tractlapse.simulate.schemes import multi_shell, single_shell

    with pytest.deprecated_call():
        assert (~multi_shell({1000: 6}, baselines=3).weighted).sum() == 3
        assert (~single_shell(6, baselines=2).weighted).sum() == 2
        blank = dict.fromkeys(one.name for one in dataclasses.fields(Series) if one.name != "has_b0")
        series = Series(**blank, has_baseline=False)
        assert (series.has_b0, series.has_baseline) == (False, False)
        assert dataclasses.replace(series, has_baseline=True).has_b0


def test_a_moved_module_is_still_an_attribute_of_the_package():
    script = "import tractlapse as t; assert t.errors.InputError is t.InputError; t.studies.run_study"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_every_function_and_class_takes_its_old_arguments(surface):
    broken = []
    for module, definitions in surface["modules"].items():
        for name, old in definitions.items():
            item = getattr(importlib.import_module(module), name, None)
            broken += [
                f"{module}.{name} {why}"
                for why in (breaks(as_renamed(old, item), described(item)) if item else ["is gone"])
            ]
    assert sum(map(len, surface["modules"].values())) > 500
    assert broken == []


def test_old_paths_give_the_new_objects_and_warn_in_the_callers_line():
    script = """
import importlib, sys, warnings
from tractlapse.moved import MOVED
for old, new in MOVED.items():
    (module, _, name), (home, _, new_name), scope = old.partition(":"), new.partition(":"), {}
    home = importlib.import_module(f"tractlapse.{home}")
    line = f"from tractlapse.{module} import {name} as it" if name else f"import tractlapse.{module} as it"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        exec(compile(line, "user.py", "exec"), scope)
    assert scope["it"] is (getattr(home, new_name or name) if name else home), old
    print(old, *{(one.category.__name__, one.filename) for one in caught if new.replace(":", ".") in str(one.message)})
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.splitlines() == [f"{old} ('DeprecationWarning', 'user.py')" for old in MOVED], done.stderr
