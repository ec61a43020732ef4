"""Environment variables that must be set before the numerical libraries are imported."""

import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

THREAD_CAPS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
PORTABLE_CPU, PORTABLE_FLAGS = "x86-64-v3", {"avx2", "bmi2", "fma"}


def prepare_environment() -> None:
    # Steps bring their own threads; a threaded BLAS would overrun --nprocs and make sums depend on it.
    os.environ.update(dict.fromkeys(THREAD_CAPS, "1"), NO_ET="1", NIPYPE_NO_ET="1")
    os.environ.setdefault("LOGNAME", "tractlapse")  # Nipype's cluster plugins name jobs after it
    cache = _cache_folder()
    if image_cache := os.environ.get("TRACTLAPSE_IMAGE_CACHE"):
        cache = _use_image_cache(Path(image_cache), cache)
    os.environ.setdefault("MPLCONFIGDIR", str(cache / "matplotlib"))
    os.environ.setdefault("PYDRA_HASH_CACHE", str(cache / "pydra"))
    os.environ.setdefault("NUMBA_CACHE_DIR", str(cache / "numba"))


def _use_image_cache(image_cache: Path, cache: Path) -> Path:
    """A container's kernels are compiled when it is built, for any recent x86 processor."""
    if set(Path("/proc/cpuinfo").read_text().split()) >= PORTABLE_FLAGS:
        os.environ.update(NUMBA_CPU_NAME=PORTABLE_CPU, NUMBA_CPU_FEATURES="")
    if not (image_cache / "built").exists():
        return image_cache
    # numba reads a cache only where it could also write.
    copy = cache / f"image-{(image_cache / 'built').read_text().strip()}"
    if not copy.exists():
        with tempfile.TemporaryDirectory(dir=cache) as staging, suppress(OSError):  # another job may be first
            Path(shutil.copytree(image_cache, Path(staging, "copy"))).rename(copy)
    return copy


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
