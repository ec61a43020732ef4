"""The work folder's file format: any nest of the library's dataclasses and arrays, in one file.

Layout: array blocks, a JSON description, and the description's length in eight bytes. Equal values give
equal bytes, so a step that reruns to the same result does not invalidate the steps after it.
"""

import dataclasses
import importlib
import json
import math
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from isal import isal_zlib

from tractlapse.core.arrays import Array
from tractlapse.io.storage.compression import ZLIB, compressed
from tractlapse.io.storage.files import atomic

# Large arrays are memory-mapped and others compressed. Wide types are mapped later, as they outgrow the input.
MAPPED_BYTES, WIDE_MAPPED_BYTES = 48 << 20, 512 << 20
SAMPLE_BYTES, LEAST_SHRINKING = 1 << 17, 0.7
PLAIN_BYTES = 1 << 19  # smaller arrays of floats, such as bundles, shrink little and are read by many steps
REMEMBERED_BYTES = (1 << 19, 12 << 20)  # from what is slow to unpack, to what would be too much to keep
ALIGNMENT = 64


def save(path: Path, value: object) -> None:
    with atomic(path) as partial, partial.open("wb") as file:
        description = json.dumps(_encode(value, file)).encode()
        file.write(description + len(description).to_bytes(8, "little"))


def load(path: Path) -> Any:
    with path.open("rb") as file:
        file.seek(-8, 2)
        length = int.from_bytes(file.read(8), "little")
        file.seek(-8 - length, 2)
        return _decode(json.loads(file.read(length)), file)


def _encode(value: Any, file: BinaryIO) -> Any:
    if isinstance(value, np.ndarray):
        return _write_array(value, file)
    if isinstance(value, np.generic):
        return value.item()
    if dataclasses.is_dataclass(value):
        fields = {field.name: _encode(getattr(value, field.name), file) for field in dataclasses.fields(value)}
        return {"class": [type(value).__module__, type(value).__name__], "fields": fields}
    if isinstance(value, dict):
        return {"dict": [[_encode(key, file), _encode(item, file)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        items = [_encode(item, file) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    return value


def _decode(entry: Any, file: BinaryIO) -> Any:
    if isinstance(entry, list):
        return [_decode(item, file) for item in entry]
    if not isinstance(entry, dict):
        return entry
    if "tuple" in entry:
        return tuple(_decode(entry["tuple"], file))
    if "dict" in entry:
        return dict(_decode(entry["dict"], file))
    if "class" in entry:
        fields = {name: _decode(item, file) for name, item in entry["fields"].items()}
        return _library_class(*entry["class"])(**fields)
    return _read_array(entry, file)


def _library_class(module: str, name: str) -> Any:
    found = getattr(importlib.import_module(module), name) if module.startswith("tractlapse.") else None
    if not dataclasses.is_dataclass(found):
        raise TypeError(f"{module}.{name} is not one of the library's classes")
    return found


def _write_array(array: Array, file: BinaryIO) -> dict[str, Any]:
    if array.dtype.hasobject:
        raise TypeError("arrays of Python objects cannot be stored")
    file.write(bytes(-file.tell() % ALIGNMENT))
    start, raw = file.tell(), np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    if mapped := array.nbytes >= (MAPPED_BYTES if array.itemsize <= 2 else WIDE_MAPPED_BYTES) or _is_dense(raw, array):
        file.write(raw.data)
    elif array.itemsize >= 4 and array.dtype.kind == "f" and array.nbytes < PLAIN_BYTES:
        file.write(raw.data)
        return {"dtype": array.dtype.str, "shape": array.shape, "start": start, "mapped": False, "plain": True}
    else:
        file.write(_packed(raw, array.itemsize))
    entry = {"dtype": array.dtype.str, "shape": array.shape, "start": start, "bytes": file.tell() - start}
    return entry | {"mapped": mapped}


def _packed(raw: Array, itemsize: int) -> bytes:
    """Bytes of equal significance compress better side by side."""
    return compressed(np.concatenate(list(raw.reshape(-1, itemsize).T)).data, ZLIB)


def _is_dense(raw: Array, array: Array) -> bool:
    """Whether a sample shrinks too little to be worth unpacking in every later step."""
    if array.nbytes < 16 * SAMPLE_BYTES:
        return False
    sample = raw[: len(raw) // 4096 * 4096].reshape(-1, 4096)[:: len(raw) // SAMPLE_BYTES].ravel()
    return len(_packed(sample, array.itemsize)) > LEAST_SHRINKING * len(sample)


def _read_array(entry: dict[str, Any], file: BinaryIO) -> Array:
    dtype, shape = np.dtype(entry["dtype"]), tuple(entry["shape"])
    if entry["mapped"]:
        return np.asarray(np.memmap(file, dtype, "c", entry["start"], shape))
    file.seek(entry["start"])
    if entry.get("plain"):
        return np.frombuffer(bytearray(file.read(math.prod(shape) * dtype.itemsize)), dtype).reshape(shape)
    packed, count = file.read(entry["bytes"]), math.prod(shape)
    if not REMEMBERED_BYTES[0] < count * dtype.itemsize < REMEMBERED_BYTES[1]:
        return _unpacked(packed, dtype, count).reshape(shape)
    return _remembered(packed, dtype, count).reshape(shape).copy()


def _unpacked(packed: bytes, dtype: np.dtype[Any], count: int) -> Array:
    content = isal_zlib.decompress(packed, bufsize=count * dtype.itemsize + 1)
    planes = np.frombuffer(content, np.uint8).reshape(dtype.itemsize, -1)
    return np.asarray(np.stack(list(planes), axis=1).view(dtype))


# A worker's next steps mostly read what its last ones did.
_remembered = lru_cache(16)(_unpacked)
