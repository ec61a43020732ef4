"""Writing that never leaves half a file, and content digests that are computed once."""

import hashlib
import json
import math
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from tractlapse.core.version import FORMAT_VERSION

HASHED_AT_ONCE = 16 << 20  # bytes; a thread beside a busy one waits for the GIL after each block


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary name, with the same ending, that becomes `path` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8")


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Strict JSON with `format_version`; NaN becomes null."""
    write_text(path, json.dumps(plain({"format_version": FORMAT_VERSION, **content}), indent=2) + "\n")


def read_record(path: Path) -> dict[str, Any]:
    """One of our own JSON records; empty when it is missing or damaged."""
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError, RecursionError):
        return {}


def plain(value: Any) -> Any:
    """`value` in JSON's own types."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def content_digest(path: Path, memo: Path) -> str:
    """SHA-256 of a file, remembered in `memo` until the file is written to or replaced."""
    status = path.stat()
    # Unlike the modification time, the change time cannot be set back.
    identity = [status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino]
    known = read_record(memo)
    if known.get("identity") == identity:
        return str(known["sha256"])
    hasher, block = hashlib.sha256(), memoryview(bytearray(min(status.st_size + 1, HASHED_AT_ONCE)))
    with path.open("rb", buffering=0) as file:
        while count := file.readinto(block):
            hasher.update(block[:count])
    digest = hasher.hexdigest()
    with suppress(OSError):
        write_json(memo, {"identity": identity, "sha256": digest})
    return digest


def source_digest(path: Path, memo_folder: Path) -> str:
    """The digest of an input. Small files are cheaper to hash again than to remember."""
    if path.stat().st_size < 1 << 20:
        return hashlib.sha256(path.read_bytes()).hexdigest()
    return content_digest(path, memo_folder / f"{hashlib.sha256(os.fsencode(path)).hexdigest()[:24]}.json")
