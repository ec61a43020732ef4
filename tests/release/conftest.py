"""Each release, installed from git history. It writes its own files, so no fixture is stored."""

import json
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
RELEASES = ("7d64c49",)


@dataclass(frozen=True)
class Release:
    site: Path

    def python(self, *arguments):
        environment = os.environ | {"PYTHONPATH": str(self.site)}
        done = subprocess.run(
            [sys.executable, *map(str, arguments)], cwd=self.site, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def tractlapse(self, *arguments):
        return self.python("-m", "tractlapse.cli", *arguments)


def in_history(commit):
    try:
        return not subprocess.run(["git", "cat-file", "-e", commit], cwd=ROOT, capture_output=True).returncode
    except FileNotFoundError:
        return False


@pytest.fixture(scope="session", params=RELEASES)
def release(request, tmp_path_factory):
    if not in_history(request.param):
        reason = f"there is no git history here that holds the release {request.param}"
        (pytest.fail if os.environ.get("CI") and (ROOT / ".git").exists() else pytest.skip)(reason)
    source, site = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("site")
    archive = subprocess.run(["git", "archive", request.param], cwd=ROOT, capture_output=True, check=True).stdout
    subprocess.run(["tar", "-x"], input=archive, cwd=source, check=True)
    options = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--target", site]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, source], check=True)
    return Release(site)


@pytest.fixture(scope="session")
def surface(release):
    found = json.loads(release.python(Path(__file__).with_name("surface.py")))
    assert Path(found["file"]).is_relative_to(release.site)
    return found
