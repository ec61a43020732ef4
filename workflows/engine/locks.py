"""Locks on a subject that name their holder, and that a dead holder cannot keep.

The system frees an `flock` when its process dies. Where a file system has none, the lock is a folder with one
uniquely named file in it. Renaming a folder onto it succeeds only while it is absent or empty, and removing a dead
holder's file by name cannot remove a successor's, so neither step can race.
"""

import errno
import fcntl
import getpass
import os
import shutil
import signal
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from tractlapse.io.storage.files import read_record, write_json

NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)
POLL_SECONDS, REMINDER_SECONDS = 0.25, 600.0
BEAT_SECONDS, DEAD_SECONDS = 10.0, 120.0  # the latter is twice as long as NFS caches a file's times

Say = Callable[[str], None]


@contextmanager
def locked(path: Path, say: Say) -> Iterator[None]:
    """Hold the lock at `path`, telling `say` of any wait or recovery."""
    path.parent.mkdir(parents=True, exist_ok=True)
    note, waiting = path.with_suffix(".owner"), _Waiting(say)
    with path.open("ab") as file:
        while (taken := _try_flock(file.fileno())) is False:
            waiting.on(read_record(note))
        with _flocked(file.fileno(), note) if taken else _marked(path.with_suffix(".held"), waiting, say):
            yield


def _try_flock(descriptor: int) -> bool | None:
    """None where the file system has no such locks."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except OSError as error:
        if error.errno in NO_FLOCK:
            return None
        raise
    return True


class _Waiting:
    def __init__(self, say: Say) -> None:
        self._say, self._said, self._when = say, "", 0.0

    def on(self, owner: Mapping[str, Any], outlook: str = "") -> None:
        message = f"waiting for another job that is working on it: {_describe(owner)}{outlook}"
        if message != self._said or time.monotonic() - self._when > REMINDER_SECONDS:
            self._said, self._when = message, time.monotonic()
            self._say(message)
        time.sleep(POLL_SECONDS)


@contextmanager
def _flocked(descriptor: int, note: Path) -> Iterator[None]:
    try:
        write_json(note, _this_process())
        yield
    finally:
        note.unlink(missing_ok=True)
        fcntl.flock(descriptor, fcntl.LOCK_UN)  # closing is not enough while a forked pool has the file open


@contextmanager
def _marked(marker: Path, waiting: _Waiting, say: Say) -> Iterator[None]:
    token = uuid.uuid4().hex
    claim = marker.with_name(f".{token}")
    try:
        write_json(claim / token, _this_process())
        while not _try_marker(claim / token, marker):
            for holder in _listing(marker):
                owner = read_record(holder)
                if _is_dead(holder, owner, claim / token):
                    say(f"took over the lock of a job that has died: {_describe(owner)}")
                    holder.unlink(missing_ok=True)
                else:
                    waiting.on(owner, f". If it has died, this job goes on within {DEAD_SECONDS:.0f} s")
        with _beating(marker / token):
            yield
    finally:
        shutil.rmtree(claim, ignore_errors=True)
        (marker / token).unlink(missing_ok=True)


def _try_marker(own: Path, marker: Path) -> bool:
    os.utime(own)
    try:
        own.parent.rename(marker)
    except OSError as error:
        if error.errno in (errno.ENOTEMPTY, errno.EEXIST):
            return False
        raise
    return True


def _listing(marker: Path) -> list[Path]:
    try:
        return list(marker.iterdir())
    except FileNotFoundError:
        return []


def _is_dead(holder: Path, owner: Mapping[str, Any], just_touched: Path) -> bool:
    """A process of this machine is looked up. Any other shows life by touching its file."""
    if owner.get("pid_space") and owner["pid_space"] == _pid_space():
        return bool(_start_of(owner["pid"]) != owner["started"])
    try:
        # Both times are the file system's, so the machines' clocks need not agree.
        return just_touched.stat().st_mtime - holder.stat().st_mtime > DEAD_SECONDS
    except FileNotFoundError:
        return False


@contextmanager
def _beating(path: Path) -> Iterator[None]:
    stop = threading.Event()

    def beat() -> None:
        signal.pthread_sigmask(signal.SIG_BLOCK, (signal.SIGINT, signal.SIGTERM))  # they are the main thread's
        while not stop.wait(BEAT_SECONDS):
            with suppress(OSError):
                os.utime(path)

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        stop.set()


def _this_process() -> dict[str, Any]:
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # a container may not know its user
        user = str(os.getuid())
    return {
        "user": user,
        "host": socket.gethostname(),
        "pid": os.getpid(),
        "slurm_job": os.environ.get("SLURM_JOB_ID"),
        "since": time.strftime("%Y-%m-%d %H:%M:%S"),
        "pid_space": _pid_space(),
        "started": _start_of(os.getpid()),
    }


def _describe(owner: Mapping[str, Any]) -> str:
    if not owner.keys() >= {"user", "host", "pid", "since"}:
        return "it left no name"
    job = f", Slurm job {owner['slurm_job']}" if owner.get("slurm_job") else ""
    return f"process {owner['pid']} of {owner['user']} on {owner['host']}{job}, since {owner['since']}"


def _pid_space() -> str:
    """Names the processes that this one can see; a container shares the host's name but not its process numbers."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {Path('/proc/self/ns/pid').readlink()} {os.getuid()}"
    except OSError:
        return ""


def _start_of(pid: int) -> str:
    """When a living process started, which tells it from a later one of the same number; else empty."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return ""
    return "" if fields[0] == "Z" else fields[19]
