"""Every use of another package's private names.

`pyproject.toml` bounds the versions of nibabel, Nipype, numba and trx-python for this file's sake.
Before raising a bound, run `tests/test_foreign.py`. The hooks that a package offers to subclasses are not private.
"""

from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from typing import Any

WITHOUT_REFERENCE_COUNTS = {"_nrt": False}  # an option of numba's `njit`


class NumbaStandIn:
    """Lets kernels call an object as if it were `_made`, the function that numba compiled."""

    _made: Any

    @property
    def _numba_type_(self) -> Any:
        from numba.core.registry import cpu_target

        made = self._made
        cpu_target.typing_context.refresh()  # a new intrinsic is unknown until then
        return cpu_target.typing_context.resolve_value_type(made)


def fill_sequence(sequence: Any, values: Any, offsets: Any, lengths: Any) -> None:
    """Fill an empty `ArraySequence` of nibabel's at once. Its constructor copies one streamline at a time."""
    sequence._data, sequence._offsets, sequence._lengths = values, offsets, lengths


def sequence_lengths(sequence: Any) -> Any:
    return sequence._lengths


def cast_offsets(sequence: Any, dtype: Any) -> None:
    """trx-python writes offsets in the type that it finds."""
    sequence._offsets = sequence._offsets.astype(dtype)


def actions_of(parser: Any) -> list[Any]:
    """The arguments of an `argparse` parser."""
    return list(parser._actions)


def graph_of(workflow: Any) -> Any:
    """A Nipype workflow's networkx graph. Each edge lists its pairs of ports under `connect`."""
    return workflow._graph


def hash_of(node: Any) -> str:
    """The hash of a Nipype node's inputs, which names the file that marks it as cached."""
    return str(node._get_hashval()[1])


def place_node(node: Any, hierarchy: str | None) -> None:
    """Name the workflows that a node lies in, and so its folder. With None, the next workflow to take it does."""
    node._hierarchy = hierarchy


def config_sections(config: Any) -> Any:
    return config._sections


def connect_inputs(workflow: Any, flat: Any) -> None:
    """Tell each node of a flat graph which result files its inputs come from."""
    workflow._configure_exec_nodes(flat)


class SurvivingPool:
    """Mixed into Nipype's MultiProc: a killed worker fails the steps then running, and the pool is renewed."""

    pool: ProcessPoolExecutor
    processors: int
    _task_obj: dict[int, Any]

    def _async_callback(self, future: Any) -> None:
        if future.exception() is None:
            super()._async_callback(future)  # type: ignore[misc]

    def _get_result(self, taskid: int) -> Any:
        future = self._task_obj[taskid]
        if future.done() and future.exception():
            return {"result": None, "traceback": [repr(future.exception())], "taskid": taskid}
        return super()._get_result(taskid)  # type: ignore[misc]

    def _submit_job(self, node: Any, updatehash: bool = False) -> Any:
        try:
            return super()._submit_job(node, updatehash)  # type: ignore[misc]
        except BrokenExecutor:
            self.pool = ProcessPoolExecutor(self.processors)
            return super()._submit_job(node, updatehash)  # type: ignore[misc]
