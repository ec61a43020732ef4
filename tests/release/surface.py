"""Prints, as JSON, what the tractlapse on the path offers: its flags, settings, functions and classes."""

import dataclasses
import importlib
import inspect
import json
import pkgutil

import tractlapse
from tractlapse.cli import parser, values


def arguments(item):
    try:
        found = inspect.signature(item).parameters.values()
    except (TypeError, ValueError):
        return []
    loose = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    return [
        (one.name, one.kind == one.KEYWORD_ONLY, one.default is one.empty) for one in found if one.kind not in loose
    ]


def described(item):
    item = getattr(item, "py_func", item)
    if inspect.isclass(item) and hasattr(item, "input_spec") and hasattr(item, "function"):
        return {"arguments": arguments(item.function), "members": []}
    members = [*vars(item)] if inspect.isclass(item) else []
    members += [field.name for field in dataclasses.fields(item)] if dataclasses.is_dataclass(item) else []
    return {"arguments": arguments(item), "members": [name for name in members if not name.startswith("_")]}


def definitions(module):
    own = {name: item for name, item in vars(module).items() if getattr(item, "__module__", None) == module.__name__}
    return {name: described(item) for name, item in own.items() if callable(item) and not name.startswith("_")}


def flags(form):
    return sorted(parser._parser(form)._option_string_actions)


if __name__ == "__main__":
    names = [one.name for one in pkgutil.walk_packages(tractlapse.__path__, "tractlapse.") if "._" not in one.name]
    surface = {
        "file": tractlapse.__file__,
        "public": tractlapse.__all__,
        "flags": {form: flags(form) for form in ("bids", "pair", "demo")},
        "defaults": {one.name: one.default for one in values.every_setting()},
        "choices": {one.name: one.choices for one in values.every_setting()},
        "modules": {name: definitions(importlib.import_module(name)) for name in names},
    }
    print(json.dumps(surface))
