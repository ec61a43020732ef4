"""A program that was written against a release keeps working."""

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


def test_every_function_and_class_takes_its_old_arguments(surface):
    broken = []
    for module, definitions in surface["modules"].items():
        for name, old in definitions.items():
            item = getattr(importlib.import_module(module), name, None)
            broken += [f"{module}.{name} {why}" for why in (breaks(old, described(item)) if item else ["is gone"])]
    assert sum(map(len, surface["modules"].values())) > 500
    assert broken == []


def test_old_paths_give_the_new_objects_and_warn_in_the_callers_line():
    script = """
import importlib, sys, warnings
from tractlapse.moved import MOVED
for old, new in MOVED.items():
    home, (module, _, name), scope = importlib.import_module(f"tractlapse.{new}"), old.partition(":"), {}
    line = f"from tractlapse.{module} import {name} as it" if name else f"import tractlapse.{module} as it"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        exec(compile(line, "user.py", "exec"), scope)
    assert scope["it"] is (getattr(home, name) if name else home), old
    print(old, *{(one.category.__name__, one.filename) for one in caught if new in str(one.message)})
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.splitlines() == [f"{old} ('DeprecationWarning', 'user.py')" for old in MOVED], done.stderr
