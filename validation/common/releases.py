"""A release installed from git history, to hold today's code to its promises and to time it beside today's."""

import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
RELEASES = ("7d64c49", "43690e2")


@dataclass(frozen=True)
class Release:
    site: Path
    commit: str = ""

    @classmethod
    def install(cls, commit: str, site: Path) -> "Release":
        """Without its dependencies, which it shares with today's code."""
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True).stdout
        options = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--target", str(site)]
        with tempfile.TemporaryDirectory() as source:
            subprocess.run(["tar", "-x"], input=archive, cwd=source, check=True)
            subprocess.run([sys.executable, "-m", "pip", "install", *options, source], check=True)
        return cls(site, commit)

    @property
    def environment(self) -> dict[str, str]:
        return os.environ | {"PYTHONPATH": str(self.site)}

    def python(self, *arguments: object) -> str:
        words = [sys.executable, *map(str, arguments)]
        done = subprocess.run(words, cwd=self.site, env=self.environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def tractlapse(self, *arguments: object) -> str:
        return self.python("-m", "tractlapse.cli", *arguments)
