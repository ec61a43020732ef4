"""Cache keys. Neither engine notices a change of code, and both round or mis-hash some values."""

import dataclasses
import hashlib
import importlib.metadata
import inspect
import os
import re
from functools import cache
from pathlib import Path
from typing import Any

from tractlapse.core.subjects import Source

NUMERICAL_PACKAGES = ("numpy", "scipy", "numba", "dipy", "nibabel", "nilearn", "statsmodels", "matplotlib")
MAPPED_FOLDERS = ("cli", "workflows", "interfaces")
DATA_ENDINGS = (".toml", ".html", ".css", ".js")
IMPORT = re.compile(r"from (tractlapse[\w.]*) import (\([^)]*\)|.*)|import (tractlapse.*)")


def value_key(value: Any) -> Any:
    """`value` in a form whose repr is exact and holds no location of a source."""
    if isinstance(value, Source) and not value.digest:
        raise TypeError(f"{value.path} has no digest: pass it through a graph")
    if dataclasses.is_dataclass(value):
        return [(f.name, value_key(getattr(value, f.name))) for f in dataclasses.fields(value) if _counts(value, f)]
    if isinstance(value, dict):
        return [(key, value_key(item)) for key, item in value.items()]
    if isinstance(value, list | tuple):
        return [value_key(item) for item in value]
    if isinstance(value, Path):
        return os.fspath(value)
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"a {type(value).__name__} cannot be a step's setting")


def _counts(value: Any, field: "dataclasses.Field[Any]") -> bool:
    """A field that was added after a release counts only when it is set, so that stored results stay current."""
    return field.compare and not (field.metadata.get("added") and getattr(value, field.name) == field.default)


def digest_of(value: Any) -> str:
    return hashlib.sha256(repr(value_key(value)).encode()).hexdigest()


@cache
def code_fingerprint(module: str) -> str:
    """A digest of a module, of all our modules that it imports, and of the numerical packages' versions."""
    seen, waiting = set(), [module]
    while waiting:
        if (name := waiting.pop()) not in seen and _source_file(name).is_file():
            seen.add(name)
            waiting += _read_module(name)[1]
    return digest_of([[_read_module(name)[0] for name in sorted(seen)], package_versions()])


@cache
def package_versions() -> dict[str, str]:
    return {name: importlib.metadata.version(name) for name in NUMERICAL_PACKAGES}


@cache
def _source_file(module: str) -> Path:
    """Found by name, because importing a module only to find its file is slow."""
    parts = module.split(".")[1:]
    # In a checkout the mapped folders lie beside the library; once installed, inside it.
    mapped = bool(parts) and parts[0] in MAPPED_FOLDERS
    root = Path(__file__).parents[2] if mapped else Path(inspect.getfile(Source)).parents[1]
    path = root.joinpath(*parts)
    return path / "__init__.py" if path.is_dir() else path.with_suffix(".py")


@cache
def _read_module(module: str) -> tuple[str, list[str]]:
    """A module's digest, with the data files beside it that it names, and the modules that it may import."""
    path = _source_file(module)
    source = path.read_bytes()
    data = _data_files(path.parent)
    content = source + b"".join(file.read_bytes() for file in data if file.name.encode() in source)
    return hashlib.sha256(content).hexdigest(), imports_in(source.decode())


@cache
def _data_files(folder: Path) -> list[Path]:
    return sorted(folder / name for name in os.listdir(folder) if name.endswith(DATA_ENDINGS))  # noqa: PTH208


def imports_in(source: str) -> list[str]:
    """Our modules that a source may import. Parsing it would take longer than the rest of a cached run."""
    found: list[str] = []
    for module, names, plain in IMPORT.findall(source):
        listed = re.findall(r"[\w.]+", names or plain)
        found += [module, *(f"{module}.{name}" for name in listed)] if module else listed
    return [name for name in found if name.startswith("tractlapse.")]
