"""Each public interface as a pydra task of the same name: `from tractlapse.interfaces.tasks import EddyCorrect`."""

import os
import types
import typing
from functools import cache
from pathlib import Path
from typing import Any, Literal

from fileformats.application import Json
from fileformats.generic import File, FsObject
from fileformats.text import Tsv
from pydra.compose import python

from tractlapse import interfaces
from tractlapse.interfaces.ports import AnyFile, JsonFile, TsvFile, library_fingerprint

FORMATS = {AnyFile: File, JsonFile: Json, TsvFile: Tsv, Path: FsObject}
__all__ = [name for name in interfaces.__all__ if name[0].isupper()]


@cache
def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    interface = getattr(interfaces, name)
    defaults = interface().inputs.get_traitsfree()
    inputs = {key: _input(port, defaults.get(key)) for key, port in _ports(interface.input_spec).items()}
    # pydra keys its cache on inputs alone, and would not notice a new release.
    inputs["code"] = python.arg(type=str, default=library_fingerprint(), help="a digest of the code; leave it as it is")
    inputs["interface"] = python.arg(type=str, default=name, allowed_values=[name], help="leave it as it is")
    outputs = {key: _output(port) for key, port in _ports(interface.output_spec).items()}
    task = python.define(_run, inputs=inputs, outputs=outputs, name=name)
    task.__doc__ = interface.__doc__
    return task


def _ports(specification: Any) -> dict[str, Any]:
    return {name: port for name, port in sorted(specification.class_traits().items()) if port.holds}


def _type(kind: Any) -> Any:
    if typing.get_origin(kind) is list:
        return types.GenericAlias(list, _type(typing.get_args(kind)[0]))
    return str if typing.get_origin(kind) is Literal else FORMATS.get(kind, kind)


def _input(port: Any, default: Any) -> Any:
    kind = _type(port.holds)
    if port.mandatory and not port.xor:
        return python.arg(type=kind, help=port.desc)
    if default is None or isinstance(default, list):
        return python.arg(type=kind | None, default=None, help=port.desc)
    choices = typing.get_args(port.holds) if typing.get_origin(port.holds) is Literal else ()
    return python.arg(type=kind, default=default, help=port.desc, allowed_values=choices)


def _output(port: Any) -> Any:
    """A value, unlike a file, may be absent: a p-value, when nothing could be tested."""
    return python.out(type=_type(port.holds) if port.named else _type(port.holds) | None, help=port.desc)


def _run(interface: str, code: str, **inputs: Any) -> Any:
    chosen = getattr(interfaces, interface)
    found = chosen(**{name: _plain(value) for name, value in inputs.items() if value is not None}).run()
    values = found.outputs.get_traitsfree()
    return tuple(values.get(name) for name in _ports(chosen.output_spec))


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value
