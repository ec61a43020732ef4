import os
import shutil
from pathlib import Path

import pytest
from filelock import FileLock

from tractlapse.cli.environment import prepare_environment

prepare_environment()

from hypothesis import settings  # noqa: E402

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

SHARED = Path(__file__).resolve().parents[2] / "shared"
# These start first, so that short files are left to even out the workers. The first two compile different kernels.
LONGEST = (
    "release/test_stored_files",
    "cli/test_demo",
    "cohort/test_cohort",
    "report/test_pair",
    "test_docs",
    "engine/test_resume",
    "differential/test_disease",
    "differential/test_inference",
    "interfaces/test_results",
    "profiles/test_command",
    "bundles/test_command",
    "dispersion/test_command",
    "lesions/test_command",
    "preprocess/test_corrected_runs",
    "interfaces/test_studies",
    "api/test_same_as_command",
    "own/test_resection",
)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """The longest files, then the others that hold a slow test, then the rest. A file's own order is kept."""
    places = {Path(__file__).parent / f"{name}.py": place for place, name in enumerate(LONGEST)}
    slow = {item.path for item in items if item.get_closest_marker("slow")}
    items.sort(key=lambda item: (places.get(item.path, len(places)), item.path not in slow, item.path))


@pytest.fixture(scope="session")
def once(tmp_path_factory):
    """`once(name, fill)` is a folder that `fill` has filled, once for all the workers of a run."""
    root = tmp_path_factory.getbasetemp()
    root = root.parent if os.environ.get("PYTEST_XDIST_WORKER") else root

    def folder_of(name, fill):
        folder, done = root / name, root / f"{name}.done"
        with FileLock(root / f"{name}.lock"):
            if not done.exists():
                shutil.rmtree(folder, ignore_errors=True)
                folder.mkdir()
                fill(folder)
                done.touch()
        return folder

    return folder_of


@pytest.fixture(scope="session")
def data():
    """The folder of real scans. CI must have it."""
    if not (SHARED / "data").is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("the real scans in ../shared/data are absent")
    return SHARED / "data"
