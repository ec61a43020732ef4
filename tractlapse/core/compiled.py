"""Compiled kernels, and threads whose number cannot change a result."""

import hashlib
import importlib
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, update_wrapper
from pathlib import Path
from typing import Any, TypeVar, cast

from tractlapse.core._foreign import WITHOUT_REFERENCE_COUNTS, NumbaStandIn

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
    return _compile(function, **WITHOUT_REFERENCE_COUNTS)


def inline_kernel(function: Function) -> Function:
    """A small kernel that is merged into its callers, which spares reference counting of array arguments."""
    return _compile(function, inline="always")


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """`numba.extending.intrinsic`: code that kernels can call, and that is written in LLVM's instructions."""
    return _Deferred(definition, lambda: importlib.import_module("numba.extending").intrinsic(definition))


def _compile(function: Function, **options: object) -> Function:
    # numba watches only a kernel's own file. The name is part of its cache key, so put the callees' files there.
    sources = sorted(_callee_files(function.__module__, set()))
    function.__qualname__ += "_" + hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]
    options |= {"cache": True, "nogil": True, "fastmath": set(FAST_MATH), "error_model": "numpy"}
    options["no_cfunc_wrapper"] = True  # no kernel is called from C, and each wrapper takes time to compile
    return cast(Function, _Deferred(function, lambda: importlib.import_module("numba").njit(**options)(function)))


class _Deferred(NumbaStandIn):
    """Stands for what numba makes of a function. A run whose steps are all cached then never imports numba."""

    def __init__(self, function: Callable[..., Any], make: Callable[[], Any]) -> None:
        self.py_func, self._make = function, make
        update_wrapper(self, function)

    @cached_property
    def _made(self) -> Any:
        return self._make()

    def __call__(self, *arguments: object, **named: object) -> Any:
        return self._made(*arguments, **named)

    @property
    def targetoptions(self) -> dict[str, object]:
        """Where numba looks to see whether to merge a callee."""
        return dict(getattr(self._made, "targetoptions", {}))


def _callee_files(module: str, seen: set[str]) -> set[Path]:
    seen.add(module)
    files = {Path(__file__)}
    for value in list(vars(sys.modules[module]).values()):
        if isinstance(value, _Deferred) and (home := value.py_func.__module__) not in seen:
            files |= {Path(value.py_func.__code__.co_filename)} | _callee_files(home, seen)
    return files


def map_threads(work: Callable[[Item], Result], items: Iterable[Item], threads: int) -> list[Result]:
    """`work` on each item, in order."""
    if threads <= 1:
        return [work(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, items))


def ahead(items: Iterable[Item], threads: int) -> Iterator[Item]:
    """The `items`, which are never None. Given a second thread, it makes each while the one before is in use."""
    if threads <= 1:
        yield from items
        return
    source = iter(items)
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, source, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, source, None)
            yield item


def chunks(count: int, size: int) -> list[slice]:
    """`range(count)` in slices of a fixed size, so that the split never depends on the thread count."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
