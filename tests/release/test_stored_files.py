"""What a release wrote opens whole today, and today's outputs hold all that it wrote."""

import json
import re
import shutil

import pytest

from tractlapse import read_pair
from validation.common.releases import RELEASES
from validation.common.running import steps, table, tractlapse

pytestmark = pytest.mark.slow

SIMULATE = """
import pathlib, sys
from tractlapse.simulate import demo
for subject in list(demo.GROUPS)[int(sys.argv[2]) :]:
    del demo.GROUPS[subject]
demo.VOXEL_MM = 4.5
demo.write_demo(pathlib.Path(sys.argv[1], "bids"), pathlib.Path(sys.argv[1], "masks"))
"""
CHOSEN = {
    "analyses": ["differential", "bundles", "profiles", "lesions", "dispersion"],
    "lesion_masks": "masks",
    "bundles": ["Corticospinal", "ForcepsMajor"],
    "seeds": 50_000,
    "ndtrack_seeds": 500,
    "permutations": 100,
}
NOT_RESULTS = ("logs", ".work", ".tractlapse")


def pair_arguments(root, out):
    scans = (root / f"bids/sub-01/ses-{n}/dwi/sub-01_ses-{n}_dwi.nii.gz" for n in (1, 2))
    return ("pair", *scans, "-o", out, "--seeds", 50_000)


def cohort_arguments(root, out, level):
    return (root / "bids", out, level, "--config-file", root / "settings.toml")


@pytest.fixture(scope="module")
def old(release, surface, tmp_path_factory):
    """A pair and a cohort as the release left them, from a settings file that names each of its settings."""
    root = tmp_path_factory.mktemp("old")
    settings = {name: value for name, value in surface["defaults"].items() if value not in (None, [])} | CHOSEN
    (root / "settings.toml").write_text("".join(f"{name} = {json.dumps(value)}\n" for name, value in settings.items()))
    # To save time, only the latest release has a control beside its patient.
    release.python("-c", SIMULATE, root, 2 if release.commit == RELEASES[-1] else 1)
    alone = ("--nprocs", 1)  # a second process would compile the release's kernels again
    release.tractlapse(*pair_arguments(root, root / "pair"), *alone)
    for level in ("participant", "group"):
        release.tractlapse(*cohort_arguments(root, root / "cohort", level), *alone)
    return root


def keys(value, path=""):
    if isinstance(value, dict):
        return {found for key, item in value.items() for found in {f"{path}/{key}"} | keys(item, f"{path}/{key}")}
    return {found for item in value for found in keys(item, path)} if isinstance(value, list) else set()


def contents(out):
    """Each file's name, with its columns or keys. What a report's section shows is free to change."""
    found = set()
    for path in out.rglob("*"):
        name = path.relative_to(out)
        if path.is_file() and name.parts[0] not in NOT_RESULTS:
            inside = {""}
            if path.suffix == ".tsv":
                inside |= set(path.read_text().splitlines()[0].split("\t"))
            elif path.suffix == ".json" and "figures" not in name.parts:
                inside |= keys(json.loads(path.read_text()))
            found |= {f"{name} {item}" for item in inside}
    return found


def copied(old, name, tmp_path):
    return shutil.copytree(old / name, tmp_path / name)


def test_read_pair_opens_an_old_pair(old):
    result = read_pair(old / "pair")
    assert result.verdict == "change" and result.summary["format_version"] == 1
    assert len(result.table("sweep")) == 100 and len(result.table("pathways")) == len(result.summary["pathways"])
    assert len(result.streamlines()) == result.summary["decrease"]["written"] > 0


def test_old_reports_are_rebuilt_whole(old, tmp_path):
    pair, cohort = copied(old, "pair", tmp_path), copied(old, "cohort", tmp_path)
    pages = {path: path.read_text() for path in (*pair.glob("*.html"), *cohort.glob("*.html"))}
    assert len(pages) == 2 + len(list(old.glob("bids/sub-*")))
    for path in pages:
        path.unlink()
    tractlapse(*pair_arguments(old, pair), "--reports-only")
    for level in ("participant", "group"):
        tractlapse(*cohort_arguments(old, cohort, level), "--reports-only")
    for path, before in pages.items():
        parts = re.findall(r"<(?:h2|h3|caption|figcaption)>([^<]+)<|(data:image/webp[^\"]+)", before)
        today = path.read_text()
        assert parts and [text or "a picture" for text, image in parts if (text or image) not in today] == []


def test_the_group_level_runs_on_old_subjects(old, tmp_path):
    out = copied(old, "cohort", tmp_path)
    shutil.rmtree(out / ".work")
    shutil.rmtree(out / "group")
    tractlapse(*cohort_arguments(old, out, "group"))
    assert sorted(contents(old / "cohort") - contents(out)) == []
    for analysis in ("differential", "bundles", "lesions", "dispersion"):
        before, after = (table(folder / f"group/{analysis}.tsv") for folder in (old / "cohort", out))
        assert before and [{name: row[name] for name in before[0]} for row in after] == before, analysis


def test_a_pair_resumes_in_an_old_work_folder_and_writes_all_that_it_wrote(old, tmp_path):
    out = copied(old, "pair", tmp_path)
    tractlapse(*pair_arguments(old, out))
    assert read_pair(out).verdict == "change"
    assert json.loads((out / "provenance.json").read_text())["outdated_files"] == []
    assert sorted(contents(old / "pair") - contents(out)) == []
    tractlapse(*pair_arguments(old, out))
    assert steps(out) == []


def test_a_cohort_resumes_in_an_old_work_folder_and_writes_all_that_it_wrote(old, release, tmp_path):
    if release.commit != RELEASES[-1]:
        pytest.skip("the latest release passed this test against the earlier ones, so it writes all that they wrote")
    # Only the work folder is copied, so that no old output can stand in for one that is no longer written.
    out = shutil.copytree(old / "cohort/.work", tmp_path / "out/.work").parent
    for level in ("participant", "group"):
        tractlapse(*cohort_arguments(old, out, level))
    assert sorted(contents(old / "cohort") - contents(out)) == []
