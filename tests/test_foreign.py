"""Other packages' private names are used in one module, and still do what it expects of them."""

import ast
import importlib.metadata
import inspect
import tomllib
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nipype import IdentityInterface, Node, Workflow, config
from nipype.pipeline.plugins import MultiProcPlugin
from packaging.requirements import Requirement

from tractlapse.core import _foreign

ROOT = Path(__file__).resolve().parents[1]
HOOKS = {"_results", "_exit"}  # documented, for Nipype's subclasses and in os


def test_no_other_module_uses_a_private_name_that_is_not_ours():
    paths = [path for top in ("tractlapse", "cli", "interfaces", "workflows") for path in (ROOT / top).rglob("*.py")]
    nodes = (
        (path, node) for path in paths if path.name != "_foreign.py" for node in ast.walk(ast.parse(path.read_text()))
    )
    ours, used = set(HOOKS), set()
    for path, node in nodes:
        if isinstance(node, (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)):
            ours.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            ours.add(node.id)
        elif isinstance(node, ast.Attribute):
            own = isinstance(node.ctx, ast.Store) and (ast.unparse(node.value) == "self" or path.name == "moved.py")
            ours.add(node.attr) if own else used.add((path.name, node.attr))
        elif isinstance(node, ast.ImportFrom) and not node.module.startswith("tractlapse"):
            used |= {(path.name, name) for name in (*node.module.split("."), *(one.name for one in node.names))}
    assert sorted(use for use in used if use[1].startswith("_") and use[1][1:2] != "_" and use[1] not in ours) == []


@pytest.mark.parametrize("package", ["nibabel", "nipype", "numba", "trx-python"])
def test_those_packages_have_an_upper_bound(package):
    listed = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    bounds = next(one.specifier for one in listed if one.name == package)
    assert "<" in {one.operator for one in bounds} and importlib.metadata.version(package) in bounds


def test_nibabels_sequences():
    sequence, points = nib.streamlines.ArraySequence(), np.arange(15.0).reshape(5, 3)
    _foreign.fill_sequence(sequence, points, np.array([0, 2]), np.array([2, 3]))
    _foreign.cast_offsets(sequence, np.uint32)
    assert [line.tolist() for line in sequence] == [points[:2].tolist(), points[2:].tolist()]
    assert _foreign.sequence_lengths(nib.streamlines.ArraySequence([points, points[:2]])).tolist() == [5, 2]


def test_nipypes_graph_and_nodes(tmp_path):
    workflow, (first, second) = (
        Workflow("w"),
        (Node(IdentityInterface(["x"]), name, base_dir=tmp_path) for name in "ab"),
    )
    workflow.connect(first, "x", second, "x")
    assert _foreign.graph_of(workflow)[first][second]["connect"] == [("x", "x")]
    _foreign.place_node(first, "one.two")
    _foreign.connect_inputs(workflow, _foreign.graph_of(workflow))
    assert second.input_source["x"] == (str(tmp_path.resolve() / "one/two/a/result_a.pklz"), "x")
    first.config = _foreign.config_sections(config)
    assert _foreign.hash_of(first) == first.inputs.get_hashval()[1]
    assert "hash_method" in _foreign.config_sections(config)["execution"]


def test_the_methods_that_we_override_are_still_multiprocs():
    for name in ("_async_callback", "_get_result", "_submit_job"):
        ours, theirs = (inspect.signature(getattr(one, name)) for one in (_foreign.SurvivingPool, MultiProcPlugin))
        assert len(ours.parameters) == len(theirs.parameters)
    assert "self._task_obj[" in inspect.getsource(MultiProcPlugin)


@pytest.mark.slow
def test_numba_calls_a_stand_in_and_can_leave_out_reference_counts():
    import numba

    double = _foreign.NumbaStandIn()
    double._made = numba.njit(lambda x: 2 * x)
    assert numba.njit(lambda x: double(x) + 1)(3) == 7
    with pytest.raises(Exception, match="NRT"):
        numba.njit(**_foreign.WITHOUT_REFERENCE_COUNTS)(lambda: np.zeros(3))()
