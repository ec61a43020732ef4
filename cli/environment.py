"""Environment variables that must be set before the numerical libraries are imported."""

import os
import tempfile
from pathlib import Path

THREAD_CAPS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def prepare_environment() -> None:
    # Steps bring their own threads; a threaded BLAS would overrun --nprocs and make sums depend on it.
    os.environ.update(dict.fromkeys(THREAD_CAPS, "1"), NO_ET="1", NIPYPE_NO_ET="1")
    os.environ.setdefault("LOGNAME", "tractlapse")  # Nipype's cluster plugins name jobs after it
    cache = _cache_folder()
    os.environ.setdefault("MPLCONFIGDIR", str(cache / "matplotlib"))
    os.environ.setdefault("PYDRA_HASH_CACHE", str(cache / "pydra"))
    os.environ.setdefault("NUMBA_CACHE_DIR", str(cache / "numba"))


def _cache_folder() -> Path:
    """The user's cache, or a private temporary folder when home is read-only."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser())
    for folder in (home / "tractlapse", Path(tempfile.gettempdir()) / f"tractlapse-{os.getuid()}"):
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            continue
        if os.access(folder, os.W_OK) and folder.stat().st_uid == os.getuid():
            return folder
    return Path(tempfile.mkdtemp(prefix="tractlapse-"))
