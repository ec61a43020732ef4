import os
from pathlib import Path

import pytest

from tractlapse.cli.environment import prepare_environment

prepare_environment()

from hypothesis import settings  # noqa: E402

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def data():
    """The folder of real scans. CI must have it."""
    if not (SHARED / "data").is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("the real scans in ../shared/data are absent")
    return SHARED / "data"
