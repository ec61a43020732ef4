"""Turning typed-in values into settings, for the command line and the settings file alike."""

import dataclasses
import types
import typing
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from tractlapse.core.errors import InputError
from tractlapse.settings import Settings
from tractlapse.settings.options import Option, flag

SWITCHES = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}


@dataclass(frozen=True)
class Setting:
    group: str
    heading: str
    name: str
    default: Any
    option: Option
    kind: Any  # the type of one value
    many: bool

    @property
    def choices(self) -> tuple[str, ...]:
        return typing.get_args(self.kind) if typing.get_origin(self.kind) is Literal else ()

    def convert(self, value: Any) -> Any:
        if not self.many:
            return self._convert_one(value)
        items = value if isinstance(value, list) else str(value).replace(",", " ").replace(";", " ").split()
        values = tuple(self._convert_one(item) for item in items)
        return values if self.kind in (int, float) else tuple(dict.fromkeys(values))

    def _convert_one(self, value: Any) -> Any:
        text = str(value).strip()
        try:
            if isinstance(value, list | dict) or not text:
                raise ValueError(text)
            if self.choices:
                return {choice.lower(): choice for choice in self.choices}[text.lower()]
            if self.kind is bool:
                return SWITCHES[text.lower()]
            if self.kind is int and float(text).is_integer():
                return int(float(text))
            return Path(text).expanduser().absolute() if self.kind is Path else self.kind(text)
        except (KeyError, ValueError):
            wanted = {int: "a whole number", float: "a number, with a decimal point", bool: "true or false"}
            remedy = " or ".join(self.choices) or wanted.get(self.kind, "one value")
            raise InputError(f"{flag(self.name)} is {text!r}; give {remedy}.") from None


def every_setting() -> Iterator[Setting]:
    for group, options in typing.get_type_hints(Settings).items():
        kinds = typing.get_type_hints(options)
        for field in dataclasses.fields(options):
            if "option" not in field.metadata:
                continue
            kind = kinds[field.name]
            origin = typing.get_origin(kind)
            single = typing.get_args(kind)[0] if origin in (tuple, types.UnionType, typing.Union) else kind
            yield Setting(
                group, options.__doc__, field.name, field.default, field.metadata["option"], single, origin is tuple
            )


def settings_from(values: Mapping[str, Any]) -> Settings:
    """Settings from a flat mapping of names, such as `change_threshold`, to values."""
    known = {setting.name: setting for setting in every_setting()}
    groups: dict[str, dict[str, Any]] = {}
    for name, value in values.items():
        if name not in known:
            raise InputError(f"There is no setting named {name!r}. `tractlapse --help` lists them.")
        groups.setdefault(known[name].group, {})[name] = known[name].convert(value)
    # A length that the user gave is in true mm, while the default shrinks with the brain.
    if "length_threshold" in values:
        groups["differential"]["length_given"] = True
    classes = typing.get_type_hints(Settings)
    return Settings(**{group: classes[group](**fields) for group, fields in groups.items()})
