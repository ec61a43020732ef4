"""Turning a typed function into a Nipype interface.

A step's parameters are its input traits. Each is a setting, or the result of earlier steps: one, or a list or
dict of them. The interface loads those results, calls the function and stores what it returns in one file.
Two names are filled in by the engine: `threads`, and for an export `folder`.
"""

import errno
import inspect
import os
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from nipype.interfaces.base import DynamicTraitedSpec, File, SimpleInterface, TraitedSpec, isdefined, traits
from threadpoolctl import threadpool_limits  # type: ignore[import-untyped]

from tractlapse.core.errors import TractlapseError
from tractlapse.interfaces.steps.fingerprint import code_fingerprint, digest_of
from tractlapse.interfaces.steps.usage import peak_mb
from tractlapse.io.results.ledger import Ledger
from tractlapse.io.storage import store
from tractlapse.io.storage.files import content_digest, write_json

RESULT, RECORD, DIGEST = "result.bin", "step.json", "digest.json"
LINK_PREFIX = "link_"
SUPPLIED = ("threads", "folder")


@dataclass(frozen=True)
class Link:
    """Stands, inside an input, for the result that arrives through the trait `link_<index>`."""

    index: int


@dataclass(frozen=True)
class Cost:
    """A step's peak memory is about `base_gb` plus `copies` times the float32 size of the scans it works on."""

    base_gb: float = 0.5
    copies: float = 0.0
    threaded: bool = False


def result_digest(result: Path) -> str:
    return content_digest(result, result.with_name(DIGEST))


@contextmanager
def default_environment(**values: str) -> Iterator[None]:
    """Set the variables that the user has not, and leave no trace afterwards."""
    added = {name: value for name, value in values.items() if name not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            del os.environ[name]


class StepInputs(DynamicTraitedSpec):
    module = traits.Str(desc="where the step is defined; its code is part of the key")
    ledger = traits.Any(desc="for an export, the output folder and the name of its record there")
    num_threads = traits.Int(1, usedefault=True, nohash=True, desc="threads; results do not depend on it")
    run_id = traits.Str("", usedefault=True, nohash=True, desc="the run that asks for the step")

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[tuple[str, str]], str]:
        """Key on code, exact settings and the content of earlier results, whatever Nipype is configured to do."""
        keys = [("code", code_fingerprint(self.module))]
        for name, value in sorted(self.trait_get().items()):
            if isdefined(value) and not self.has_metadata(name, "nohash", True):
                keys.append((name, result_digest(Path(value)) if name.startswith(LINK_PREFIX) else digest_of(value)))
        return keys, digest_of(keys)[:32]


class StepOutputs(TraitedSpec):
    result = File(desc="what the step returned, in the work folder's format")


class Step(SimpleInterface):
    input_spec = StepInputs
    output_spec = StepOutputs
    function: ClassVar[Callable[..., object]]
    cost: ClassVar[Cost]
    exports: ClassVar[bool]

    def __init__(self, **inputs: Any) -> None:
        with default_environment(NIPYPE_NO_ET="1"):  # or Nipype asks the network for its latest version
            super().__init__(resource_monitor=False, **inputs)
        self.inputs.module = type(self).__module__
        # Taken now, so that forked workers inherit the fingerprint of the code that they will run.
        code_fingerprint(self.inputs.module)

    def _run_interface(self, runtime: Any) -> Any:
        folder, start = Path(runtime.cwd), time.perf_counter()
        record: dict[str, Any] = {"run": self.inputs.run_id}
        try:
            # The system's temporary folder may be a container's 64 MB.
            with default_environment(TRX_TMPDIR=str(folder)), _serial_blas():
                store.save(folder / RESULT, self._call())
            record["sha256"] = result_digest(folder / RESULT)
        except Exception as error:
            record |= describe_failure(error)
            raise
        finally:
            write_json(folder / RECORD, record | {"seconds": time.perf_counter() - start, "peak_mb": peak_mb()})
        self._results["result"] = str(folder / RESULT)
        return runtime

    def _call(self) -> object:
        function = type(self).function
        names = inspect.signature(function).parameters
        given = {name: getattr(self.inputs, name) for name in names if name not in SUPPLIED}
        arguments = {name: self._resolve(value) for name, value in given.items() if isdefined(value)}
        if "threads" in names:
            arguments["threads"] = self.inputs.num_threads
        if not self.exports:
            return function(**arguments)
        ledger: Ledger = self.inputs.ledger
        with ledger.publishing(self.inputs.get_hashval()[1]) as folder:
            return function(folder=folder, **arguments)

    def _resolve(self, value: Any) -> Any:
        if isinstance(value, Link):
            return store.load(Path(getattr(self.inputs, f"{LINK_PREFIX}{value.index}")))
        if isinstance(value, dict):
            return {key: self._resolve(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return type(value)(self._resolve(item) for item in value)
        return value


def step(base_gb: float = 0.5, copies: float = 0.0) -> Callable[[Callable[..., object]], type[Step]]:
    """A cached step that returns the library's dataclasses, arrays and plain values."""
    return lambda function: _interface(function, base_gb, copies, exports=False)


def export(function: Callable[..., None]) -> type[Step]:
    """Copying results out: `function` writes below `folder`, whose files are then renamed into the output folder."""
    return _interface(function, 0.5, 0.0, exports=True)


def _interface(function: Callable[..., object], base_gb: float, copies: float, *, exports: bool) -> type[Step]:
    parameters = inspect.signature(function).parameters
    if clash := set(parameters) & {"module", "ledger", "num_threads", "run_id"}:
        raise TypeError(f"{function.__name__} uses the reserved name {clash}")
    inputs = {
        name: traits.Any(desc=inspect.formatannotation(parameter.annotation))
        for name, parameter in parameters.items()
        if name not in SUPPLIED
    }
    # These names let pickle find both classes again in a worker.
    home = {"__module__": function.__module__}
    spec = type(StepInputs)(  # type: ignore[misc]
        "input_spec", (StepInputs,), home | inputs | {"__qualname__": f"{function.__name__}.input_spec"}
    )
    members = {
        "__doc__": function.__doc__,
        "input_spec": spec,
        "function": staticmethod(function),
        "cost": Cost(base_gb, copies, "threads" in parameters),
        "exports": exports,
    }
    return type(function.__name__, (Step,), home | members)


def describe_failure(error: BaseException) -> dict[str, Any]:
    if isinstance(error, TractlapseError):
        message = str(error)
    elif isinstance(error, MemoryError):
        message = "Out of memory. Lower --nprocs or ask for more memory, then run the same command again."
    elif isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        message = f"The disk is full ({error.strerror}). Free some space, then run the same command again."
    else:
        message = f"{type(error).__name__}: {error}. Run again with -v for the traceback."
    status = error.exit_status if isinstance(error, TractlapseError) else 1
    return {"error": message, "exit_status": status, "traceback": "".join(traceback.format_exception(error))}


def _serial_blas() -> Any:
    """Sums would depend on a BLAS's threads. The command caps them at its start, but a lab's script may not."""
    return nullcontext() if os.environ.get("OPENBLAS_NUM_THREADS") == "1" else threadpool_limits(1)
