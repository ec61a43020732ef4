"""Settings fields that are also command-line flags and keys of the settings file."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, TypeVar

from tractlapse.core.errors import InputError

Value = TypeVar("Value")


@dataclass(frozen=True)
class Option:
    help: str
    low: float = -math.inf
    high: float = math.inf
    aliases: tuple[str, ...] = ()


def option(
    default: Value,
    help: str,
    *,
    low: float = -math.inf,
    high: float = math.inf,
    aliases: tuple[str, ...] = (),
    added: bool = False,
) -> Value:
    """A field `some_name` that users set with `--some-name`, within `low` and `high`.

    Its type is bool, int, float, str, Path or a Literal, optionally `| None` or in a `tuple[..., ...]`.
    One that was `added` after a release counts in a digest only when it is set, so stored results stay current.
    """
    field: Any = dataclasses.field(
        default=default, metadata={"option": Option(help, low, high, aliases), "added": added}
    )
    return field  # type: ignore[no-any-return]


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


@dataclass(frozen=True)
class Options:
    """A group of settings; the docstring of a subclass is its heading in the help."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            limits, value = field.metadata.get("option"), getattr(self, field.name)
            if limits and isinstance(value, int | float) and not limits.low <= value <= limits.high:
                raise InputError(f"{flag(field.name)} is {value}; give a value from {limits.low:g} to {limits.high:g}.")
