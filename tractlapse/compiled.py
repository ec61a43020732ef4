"""Compiled kernels, and threads whose number cannot change a result."""

import hashlib
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")

# Everything but the assumptions that no value is NaN or infinite.
FAST_MATH = frozenset({"nsz", "arcp", "contract", "afn", "reassoc"})


def kernel(function: Function) -> Function:
    """Compile with numba: cached on disk, and free of the GIL so that plain threads run it in parallel."""
    return _compile(function)


def bare_kernel(function: Function) -> Function:
    """A kernel that allocates nothing, and so needs no reference counts, which threads would fight over."""
    return _compile(function, _nrt=False)


def inline_kernel(function: Function) -> Function:
    """A small kernel that is merged into its callers, which spares reference counting of array arguments."""
    return _compile(function, inline="always")


def _compile(function: Function, **options: object) -> Function:
    # numba watches only a kernel's own file. The name is part of its cache key, so put the callees' files there.
    sources = sorted(_callee_files(function.__module__, set()))
    function.__qualname__ += "_" + hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]
    compiler = numba.njit(cache=True, nogil=True, fastmath=set(FAST_MATH), error_model="numpy", **options)
    return cast(Function, compiler(function))


def _callee_files(module: str, seen: set[str]) -> set[Path]:
    seen.add(module)
    files = {Path(__file__)}
    for value in list(vars(sys.modules[module]).values()):
        if isinstance(value, numba.core.dispatcher.Dispatcher) and (home := value.py_func.__module__) not in seen:
            files |= {Path(value.py_func.__code__.co_filename)} | _callee_files(home, seen)
        elif isinstance(value, numba.core.extending._Intrinsic):
            files.add(Path(value._defn.__code__.co_filename))
    return files


def map_threads(work: Callable[[Item], Result], items: Iterable[Item], threads: int) -> list[Result]:
    """`work` on each item, in order."""
    if threads <= 1:
        return [work(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, items))


def chunks(count: int, size: int) -> list[slice]:
    """`range(count)` in slices of a fixed size, so that the split never depends on the thread count."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
