"""The public interfaces behave as Nipype's own do."""

import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from nipype import IdentityInterface, Node, Workflow
from nipype.interfaces.base import traits
from pydra.utils import get_fields

from tests.interfaces.files import one, several, visits
from tractlapse import InputError, interfaces
from tractlapse.cli.values import every_setting, settings_from
from tractlapse.interfaces import ports, tasks

NAMES = [name for name in interfaces.__all__ if name != "init_subject_wf"]


@pytest.mark.parametrize("name", NAMES)
def test_every_port_is_typed_described_documented_and_in_the_pydra_task(name):
    interface, task = getattr(interfaces, name), getattr(tasks, name)
    for specification, fields in ((interface.input_spec, task), (interface.output_spec, task.Outputs)):
        own = dict(specification().items())
        assert all(port.desc and not port.is_trait_type(traits.Any) for port in own.values())
        assert all(f"{key}: (" in interface.help(returnhelp=True) for key in own)
        assert {field.name for field in get_fields(fields)} - {"code", "interface", "function"} == set(own)
    assert pickle.loads(pickle.dumps(interface(num_threads=3))).inputs.num_threads == 3
    with pytest.raises(ValueError, match="requires a value"):
        interface().run()
    assert f"`{name}`" in (Path(__file__).parents[2] / "docs/interfaces.md").read_text()


@pytest.mark.slow
def test_importing_leaves_nipype_and_the_environment_as_they_were():
    script = """
import copy, logging, os, nipype
def state():
    log = logging.getLogger("nipype")
    return copy.deepcopy(nipype.config._sections), list(log.handlers), log.propagate, set(os.environ) & WATCHED
WATCHED = {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_CACHE_DIR", "TRX_TMPDIR", "MPLCONFIGDIR"}
for name in WATCHED: os.environ.pop(name, None)
before = state()
from tractlapse.interfaces import *
TrackDifference()
assert state() == before
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_settings_keep_the_command_lines_defaults_and_limits():
    values = {"change_threshold": 20, "length_threshold": 25, "ignore": ["drift"], "recipe": "paper"}
    inputs = interfaces.TrackDifference(**values).inputs.get_traitsfree()
    assert ports.settings_of(inputs) == settings_from(values | {"tract_format": "trx"})
    defaults = interfaces.TrackDifference().inputs.get_traitsfree()
    assert ports.settings_of(defaults) == settings_from({"tract_format": "trx"})
    assert set(ports.setting_ports(*(setting.name for setting in every_setting()))) == {s.name for s in every_setting()}
    for wrong in ({"seeds": 0}, {"recipe": "mine"}, {"in_files": ["absent.nii"]}, {"sedes": 5}):
        with pytest.raises(traits.TraitError):
            interfaces.TrackDifference(**wrong)


def test_the_key_follows_content_and_code_but_not_threads_or_place(bids, tmp_path, monkeypatch):
    def key(image, **inputs):
        return interfaces.EddyCorrect(**one(image), **inputs).inputs.get_hashval("timestamp")[1]

    scan = visits(bids)[0]
    copy = shutil.copytree(scan.parent, tmp_path / "copy", copy_function=shutil.copy) / scan.name
    assert key(scan) == key(copy, num_threads=4) != key(scan, b0_threshold=50 + 1e-12)
    bval = Path(one(copy)["in_bval"])
    before = bval.stat()
    bval.write_text(bval.read_text().replace("1500", "1400"))
    os.utime(bval, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert key(copy) != (earlier := key(scan))
    monkeypatch.setattr(ports, "code_fingerprint", str)
    assert key(scan) != earlier


def test_a_folder_is_keyed_by_what_it_holds(tmp_path):
    (tmp_path / "atlas").mkdir()
    keys = set()
    for text in ("a", "b"):
        (tmp_path / "atlas/bundle.tck").write_text(text)
        keys.add(interfaces.TrackDifference(atlas=str(tmp_path / "atlas")).inputs.get_hashval()[1])
    assert len(keys) == 2


def test_iterables_and_nipypes_cache(bids, tmp_path):
    scan = one(visits(bids)[0])
    np.savetxt(tmp_path / "flipped.bvec", np.loadtxt(scan["in_bvec"]) * [[1], [-1], [1]])

    def run():
        source = Node(
            IdentityInterface(["bvec"]), "source", iterables=("bvec", [scan["in_bvec"], str(tmp_path / "flipped.bvec")])
        )
        check = Node(interfaces.QualityControl(in_files=scan["in_file"], in_bvals=scan["in_bval"]), "check")
        (workflow := Workflow("lab", base_dir=str(tmp_path))).connect(source, "bvec", check, "in_bvecs")
        return {Path(node.inputs.in_bvecs[0]).stem: node.result for node in workflow.run("Linear")}

    first, second = run(), run()
    assert {name: one.outputs.passed for name, one in first.items()} == {"sub-01_ses-2_dwi": True, "flipped": False}
    assert all(first[name].runtime.startTime == second[name].runtime.startTime for name in first)


@pytest.mark.parametrize(
    ("name", "inputs", "message"),
    [
        ("TrackDifference", {"in_files": 1, "in_bvals": 1, "in_bvecs": 1}, "the baseline, and then one follow-up"),
        ("RegisterVisits", {"in_bvecs": 1}, "in_bvecs has 1 entries for 2"),
        ("AlisaTemplate", {"subject_id": "01", "days": [200, 0]}, "in order of time"),
        ("AlisaTemplate", {"subject_id": "../01"}, "only letters and digits"),
        ("AlisaTemplate", {"subject_id": "01", "session_ids": ["a", "ses-a"]}, "a label of its own"),
        ("FibreDispersion", {"subject_id": "01"}, "shell"),
    ],
)
def test_bad_inputs_are_refused_and_leave_nothing(bids, tmp_path, name, inputs, message):
    """A number cuts the list of that name short."""
    given = several(*visits(bids))
    given |= {key: given[key][:value] if isinstance(value, int) else value for key, value in inputs.items()}
    with pytest.raises(InputError, match=message):
        getattr(interfaces, name)(**given).run()
    assert not list(tmp_path.iterdir())
