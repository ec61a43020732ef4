"""Each release, installed from git history. It writes its own files, so no fixture is stored."""

import json
import os
import subprocess
from pathlib import Path

import pytest

from validation.common.releases import RELEASES, ROOT, Release


def in_history(commit):
    try:
        return not subprocess.run(["git", "cat-file", "-e", commit], cwd=ROOT, capture_output=True).returncode
    except FileNotFoundError:
        return False


@pytest.fixture(scope="session", params=RELEASES)
def release(request, once):
    if not in_history(request.param):
        reason = f"there is no git history here that holds the release {request.param}"
        (pytest.fail if os.environ.get("CI") and (ROOT / ".git").exists() else pytest.skip)(reason)
    return Release(once(f"site-{request.param}", lambda site: Release.install(request.param, site)), request.param)


@pytest.fixture(scope="session")
def surface(release, once):
    def describe(folder):
        (folder / "surface.json").write_text(release.python(Path(__file__).with_name("surface.py")))

    found = json.loads((once(f"surface-{release.commit}", describe) / "surface.json").read_text())
    assert Path(found["file"]).is_relative_to(release.site)
    return found
