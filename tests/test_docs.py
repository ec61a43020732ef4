"""The manual says what the code does: its generated pages are current, and each of its examples runs."""

import doctest
import inspect
import re
import runpy
import shlex
import tomllib
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import tractlapse
from tractlapse.cli import parser, stats
from tractlapse.cli.config import read_config
from tractlapse.io.imaging.scans import write_scan
from tractlapse.io.results.naming import Naming
from tractlapse.simulate.acquisition import Acquisition, head_grid, simulate
from tractlapse.simulate.brain import TemplateBrain
from tractlapse.simulate.dataset import write_study, write_visit
from tractlapse.simulate.lesions import Plaque, simulate_lesions
from tractlapse.simulate.phantom import Injury
from tractlapse.simulate.schemes import multi_shell
from tractlapse.simulate.tubes import smooth_noise, two_groups

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = {name: getattr(tractlapse, name) for name in tractlapse.__all__ if name != "__version__"}


def blocks(page, language):
    return [
        code for kind, code in re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.S | re.M) if kind == language
    ]


@pytest.mark.slow
def test_the_generated_pages_are_current():
    for path, text in runpy.run_path(ROOT / "docs/generate.py")["pages"]().items():
        assert path.read_text() == text, "run `make options`"


def test_every_public_function_has_an_example():
    assert [name for name, item in PUBLIC.items() if inspect.isfunction(item) and ">>>" not in item.__doc__] == []


def test_every_command_and_flag_in_the_manual_exists():
    parsers = {"stats": stats._parser(), **{form: parser._parser(form) for form in ("pair", "demo", "bids")}}
    flags = {name for one in parsers.values() for name in one._option_string_actions}
    foreign = {
        "--build-arg",
        "--mem-per-cpu",
        "--cpus-per-task",
        "--clusters",
        "--imagepath",
    }  # other programs have these
    for page in PAGES:
        assert set(re.findall(r"`(--[a-z][a-z0-9-]+)", page.read_text())) - flags - foreign == set(), page.name
        for line in re.findall(r"^tractlapse (.*)", "".join(blocks(page, "sh")), re.M):
            form, *rest = words = shlex.split(line, comments=True)
            parsers.get(form, parsers["bids"]).parse_args(rest if form in parsers else words)


def test_the_settings_files_in_the_manual_are_read(tmp_path):
    (tmp_path / "settings.toml").write_text(text := blocks(ROOT / "docs/options.md", "toml")[0])
    assert set(read_config(tmp_path / "settings.toml")) == set(tomllib.loads(text))


@pytest.fixture(scope="module")
def notebook(tmp_path_factory):
    """A folder with the files that the examples name, and the names that they take as given."""
    root, scheme = tmp_path_factory.mktemp("notebook"), multi_shell({1000: 12, 2500: 18}, b0s=2)
    first, second = (Acquisition(scheme, head_grid(4.0, 16), 60, seed=seed) for seed in (0, 1))
    plaques, injury = [Plaque((24.0, -21.0, 44.0), 6.0, loss=0.5)], Injury("corticospinal_left", 30, 100, 0.6)
    planted = simulate_lesions(TemplateBrain(), first, plaques)
    scans = {"baseline": planted.scan, "followup": simulate(TemplateBrain(injuries=(injury,)), second)}
    for number, (name, scan) in enumerate(scans.items(), 1):
        write_scan(root / f"{name}.nii.gz", scan)
        write_visit(root / "study", Naming("sub-01", f"ses-{number}"), scan)
    write_study(root / "study", {"sub-01": "patient"}, {"ses-1": 0, "ses-2": 180})
    random = np.random.default_rng(0)
    rows = [
        (who, visit, days, group, "Fornix", node, 0.5 + 0.01 * noise - 0.05 * (group != "control" and days > 0))
        for who, group in two_groups(10).items()
        for visit, days in (("ses-1", 0), ("ses-2", 365))
        for node, noise in enumerate(smooth_noise(random, 1)[0])
    ]
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(root)
        patch.setenv("MPLBACKEND", "agg")
        names = {name: tractlapse.correct(tractlapse.DWI.load(f"{name}.nii.gz")) for name in scans} | {
            "tractlapse": tractlapse,
            "lesion_mask": nib.Nifti1Image(planted.mask.data.astype(np.uint8), planted.mask.affine),
            "frame": pd.DataFrame(
                rows, columns=["participant_id", "session_id", "days", "group", "bundle", "node", "fa"]
            ),
        }
        run_examples("run_study", names)  # others open its results
        yield names


def run_examples(name, names):
    for example in doctest.DocTestFinder().find(PUBLIC[name], name, globs=dict(names)):
        assert not doctest.DocTestRunner().run(example).failed


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in PUBLIC if name != "run_study"])
def test_the_examples_in_the_docstrings(name, notebook):
    run_examples(name, notebook)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_the_examples_in_the_manual(page, notebook):
    exec("\n".join(blocks(page, "python")), {})
