import re
import subprocess
import sys
import tomllib
from pathlib import Path

import yaml

import tractlapse

ROOT = Path(__file__).resolve().parents[1]
LAYERS = ["cli", "workflows", "interfaces", "tractlapse"]


def test_every_folder_is_packaged():
    listed = set(tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"])
    folders = {path.parent.relative_to(ROOT).parts for layer in LAYERS for path in (ROOT / layer).rglob("*.py")}
    assert listed == {".".join(parts if parts[0] == "tractlapse" else ("tractlapse", *parts)) for parts in folders}


def test_help_needs_no_numerical_library():
    script = (
        "import sys, tractlapse.cli.main as m\ntry: m.main(['--help'])\nfinally: print(*sys.modules, file=sys.stderr)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "--change-threshold" in done.stdout
    assert not {"numpy", "numba", "nipype", "matplotlib"} & set(done.stderr.split())


def test_links_in_the_docs_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_citation_names_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == tractlapse.__version__


def test_building_a_pairs_graph_needs_no_slow_library():
    script = "import sys, tractlapse.cli.commands, tractlapse.workflows.differential; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert not {"numba", "matplotlib", "scipy.interpolate", "scipy.ndimage", "scipy.optimize"} & set(loaded)
