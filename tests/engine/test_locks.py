"""Locks, on a file system with `flock` and on one without."""

import errno
import multiprocessing
import os
import socket
import threading
import time

import pytest

from tests.engine.toys import wait_until
from tractlapse.io.storage.files import write_json
from tractlapse.workflows.engine import locks
from tractlapse.workflows.engine.locks import locked

FORK = multiprocessing.get_context("fork")


def without_flock(monkeypatch, code=errno.ENOSYS):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", refuse)


@pytest.fixture(params=[None, errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def lock(request, tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "POLL_SECONDS", 0.005)
    if request.param:
        without_flock(monkeypatch, request.param)
    return tmp_path / "sub-01.lock"


def hold(lock):
    def work():
        with locked(lock, print):
            lock.with_name("taken").touch()
            time.sleep(120)

    holder = FORK.Process(target=work, daemon=True)
    holder.start()
    wait_until(lock.with_name("taken").exists)
    return holder


def test_a_wait_names_the_holder_and_ends_when_it_is_killed(lock, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "4711")
    holder, said = hold(lock), []

    def hear(news):
        said.append(news)
        holder.kill()

    with locked(lock, hear):
        assert said[0].startswith("waiting") and f"process {holder.pid} " in said[0]
        assert f"on {socket.gethostname()}, Slurm job 4711" in said[0]
    holder.join()
    with locked(lock, pytest.fail):
        pass


def test_jobs_that_find_one_dead_lock_still_take_turns(lock):
    dead, count = hold(lock), lock.with_name("count")
    dead.kill()
    dead.join()
    count.write_text("0")

    def add():
        for _ in range(10):
            with locked(lock, len):
                seen = int(count.read_text())
                time.sleep(0.002)
                count.write_text(str(seen + 1))

    jobs = [FORK.Process(target=add) for _ in range(4)]
    for action in ("start", "join"):
        for job in jobs:
            getattr(job, action)()
    assert count.read_text() == "40"


def test_a_holder_on_another_machine_keeps_the_lock_only_while_it_shows_life(tmp_path, monkeypatch):
    without_flock(monkeypatch)
    for name, value in {"POLL_SECONDS": 0.05, "BEAT_SECONDS": 0.05, "DEAD_SECONDS": 1.0, "_pid_space": str}.items():
        monkeypatch.setattr(locks, name, value)
    holder, said = hold(tmp_path / "a.lock"), []
    threading.Timer(2.5, holder.kill).start()
    with locked(tmp_path / "a.lock", said.append):
        assert not holder.is_alive()
    assert [news.split()[0] for news in said] == ["waiting", "took"]


@pytest.mark.parametrize("record", [{"host": "node7", "pid": 1, "user": "u", "since": "May"}, {}])
def test_an_old_marker_is_taken_over_at_once(tmp_path, monkeypatch, record):
    without_flock(monkeypatch)
    (tmp_path / "a.lock").touch()  # the marker that the first release left
    write_json(tmp_path / "a.held/token", record)
    os.utime(tmp_path / "a.held/token", (0, 0))
    said = []
    with locked(tmp_path / "a.lock", said.append):
        assert len(said) == 1 and said[0].startswith("took over")
        assert ("node7" in said[0]) == bool(record)
