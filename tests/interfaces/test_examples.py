"""The scripts in examples/, and the Boutiques descriptor."""

import json
import shlex
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import pytest

from tests.interfaces.files import visits
from tractlapse.cli.boutiques import descriptor
from tractlapse.cli.parser import parse
from tractlapse.cli.values import every_setting, settings_from

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[2] / "examples"


def example(name, *arguments):
    done = subprocess.run([sys.executable, EXAMPLES / name, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_nipype_example(bids, tmp_path):
    example("nipype_workflow.py", *visits(bids), "out", 20000)
    assert json.loads((tmp_path / "out/change/summary.json").read_text())["verdict"] == "change"
    assert len(list((tmp_path / "out/motion").rglob("*.tsv"))) == 2


def test_the_pydra_example(bids):
    maps = example("pydra_workflow.py", bids, "ses-2", "cache").splitlines()
    assert [Path(path).name[:6] for path in maps] == ["sub-01", "sub-02"]
    assert all(nib.load(path).get_fdata().max() > 0 for path in maps)


@pytest.mark.parametrize("container", [(), ("tractlapse.sif",), ("tractlapse", "docker")])
def test_the_descriptor_is_valid(container):
    from boutiques import bosh

    bosh(["validate", json.dumps(descriptor(*container))])
    assert {one["id"] for one in descriptor(*container)["inputs"]} > {setting.name for setting in every_setting()}


def test_boutiques_builds_a_command_that_we_read_as_meant(tmp_path):
    from boutiques import bosh

    values = {"participant_label": ["01", "02"], "seeds": 1000, "denoise": True, "recipe": "paper", "mem": "8G"}
    places = {"bids_dir": str(tmp_path / "my bids"), "output_dir": "out", "analysis_level": "group"}
    (tmp_path / "tool.json").write_text(json.dumps(descriptor()))
    (tmp_path / "call.json").write_text(json.dumps(places | values | {"unring": False}))
    line = bosh(["exec", "simulate", "tool.json", "-i", "call.json"]).shell_command
    given, settings = parse(shlex.split(line)[1:])
    assert (given.bids_dir, given.level, settings) == (tmp_path / "my bids", "group", settings_from(values))


def test_bosh_takes_a_local_image_as_the_manual_says(tmp_path):
    from boutiques.localExec import LocalExecutor

    assert "--imagepath" in (Path(__file__).parents[2] / "docs/clusters.md").read_text()
    (image := tmp_path / "tractlapse.sif").touch()
    (tmp_path / "tool.json").write_text(json.dumps(descriptor(image.name)))
    options = {"imagePath": str(image), "sandbox": False, "debug": False, "skipDataCollect": True, "noPull": True}
    name, origin = LocalExecutor(str(tmp_path / "tool.json"), None, options).prepare("singularity", "apptainer")
    assert Path(name).name == image.name and origin.startswith("Local")
