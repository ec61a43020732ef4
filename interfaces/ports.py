"""The inputs and outputs of public interfaces. One annotation gives a port its Nipype trait and its pydra type."""

import dataclasses
import hashlib
import math
import types
import typing
from collections.abc import Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal, NewType

from nipype.interfaces.base import BaseInterfaceInputSpec, Directory, File, InputMultiObject, isdefined, traits

from tractlapse.interfaces.steps.fingerprint import code_fingerprint, digest_of
from tractlapse.settings import Settings
from tractlapse.settings.analysis import ANALYSES

AnyFile = NewType("AnyFile", str)
JsonFile = NewType("JsonFile", str)
TsvFile = NewType("TsvFile", str)
FILES = (AnyFile, JsonFile, TsvFile)  # `Path` stands for a file or a folder, as in the settings
FLAG_ONLY = (
    "write_corrected",
    "undistort_t1w",
    "lesion_masks",
    "rois",
)  # ports of their own take the place of these settings
ONLY_IF_GIVEN = {"length_threshold": "; by default {:g} mm, which shrinks with the brain"}


def takes(kind: Any, desc: str, default: Any = None, **metadata: Any) -> Any:
    """An input. `low` and `high` bound a number, and other keywords are Nipype's metadata."""
    if default is not None:
        metadata["usedefault"] = True
    return _trait(kind, default, desc=desc, holds=kind, **metadata)


def gives(kind: Any, desc: str, named: str | None = None) -> Any:
    """An output: the files that match the pattern `named`, or without one a value that the interface fills in."""
    if typing.get_origin(kind) is list:
        return traits.List(_trait(typing.get_args(kind)[0]), desc=desc, holds=kind, named=named)
    return _trait(kind, desc=desc, holds=kind, named=named)


def _trait(kind: Any, default: Any = None, low: float = -math.inf, high: float = math.inf, **metadata: Any) -> Any:
    given = () if default is None else (default,)
    if typing.get_origin(kind) is list:
        inner = typing.get_args(kind)[0]
        if inner in FILES:
            return InputMultiObject(_trait(inner), **metadata)
        return traits.List(_trait(inner), *map(list, given), **metadata)
    if typing.get_origin(kind) is Literal:
        return traits.Enum(*sorted(typing.get_args(kind), key=lambda choice: choice != default), **metadata)
    if kind in FILES:
        return File(exists=True, **metadata)
    if kind is Path:
        return traits.Either(File(exists=True), Directory(exists=True), **metadata)
    if math.isfinite(low):
        return traits.Range(kind(low), kind(high) if math.isfinite(high) else None, default, **metadata)
    return {bool: traits.Bool, int: traits.Int, float: traits.Float, str: traits.Str}[kind](*given, **metadata)


def leaf_of(kind: Any) -> Any:
    return leaf_of(typing.get_args(kind)[0]) if typing.get_origin(kind) is list else kind


def _options() -> Iterator[tuple[str, "dataclasses.Field[Any]", Any]]:
    """Each setting's group, field and kind of port."""
    for group, options in typing.get_type_hints(Settings).items():
        hints = typing.get_type_hints(options)
        for field in (field for field in dataclasses.fields(options) if "option" in field.metadata):
            kind, origin = hints[field.name], typing.get_origin(hints[field.name])
            single = typing.get_args(kind)[0] if origin in (tuple, types.UnionType, typing.Union) else kind
            yield group, field, types.GenericAlias(list, single) if origin is tuple else single


def setting_ports(*names: str) -> dict[str, Any]:
    """The ports of the named settings and groups of settings, with the command line's help, defaults and limits."""
    ports = {}
    for group, field, kind in _options():
        if field.name in names or (group in names and field.name not in FLAG_ONLY):
            option, note = field.metadata["option"], ONLY_IF_GIVEN.get(field.name, "").format(field.default)
            default = None if note or field.default == () else field.default
            ports[field.name] = takes(kind, option.help + note, default, low=option.low, high=option.high)
    return ports


def with_settings(base: type, *names: str) -> Any:
    """A base class for an input specification, with `setting_ports(*names)` added."""
    return type(base)(base.__name__, (base,), setting_ports(*names))


def settings_of(values: Mapping[str, Any]) -> Settings:
    """From checked inputs. Names that are no setting are passed over."""
    groups: dict[str, dict[str, Any]] = {}
    for group, field, kind in _options():
        if (value := values.get(field.name)) is not None:
            if kind is Path:
                value = Path(value).absolute()
            elif typing.get_origin(kind) is list:
                value = tuple(value) if isinstance(value, list | tuple) else (value,)
            groups.setdefault(group, {})[field.name] = value
    if "length_threshold" in groups.get("differential", {}):
        groups["differential"]["length_given"] = True
    classes = typing.get_type_hints(Settings)
    return Settings(**{group: classes[group](**fields) for group, fields in groups.items()})


def library_fingerprint() -> str:
    """A digest of all the code that a public interface can run."""
    graphs, public = [f"workflows.{name}" for name in ANALYSES], ["scans", "comparisons", "analyses"]
    modules = [*graphs, *(f"interfaces.{name}" for name in public)]
    return digest_of([code_fingerprint(f"tractlapse.{name}") for name in modules])


class PublicInputs(BaseInterfaceInputSpec):  # type: ignore[misc]
    num_threads = takes(int, "threads to use; results do not depend on it", 1, low=1, nohash=True)

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[tuple[str, str]], str]:
        """Key on the code, exact values, and the names and content of files, whatever Nipype is configured to do."""
        keys, ports = [("code", library_fingerprint())], type(self).class_traits()
        for name, value in sorted(self.trait_get().items()):
            if isdefined(value) and not ports[name].nohash:
                paths = leaf_of(ports[name].holds) in (*FILES, Path)
                keys.append((name, digest_of(_contents(value) if paths else value)))
        return keys, digest_of(keys)[:32]


def _contents(value: Any) -> Any:
    if isinstance(value, list):
        return [_contents(item) for item in value]
    path = Path(value)
    if path.is_dir():
        return path.name, _contents(sorted(path.iterdir()))
    if not path.exists():  # a broken link in a folder, which matters only if it is read
        return path.name
    status = path.stat()
    return path.name, _digest(path.absolute(), (status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino))


@lru_cache(4096)
def _digest(path: Path, identity: tuple[int, ...]) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
