import pytest

from tractlapse.core.errors import InputError
from tractlapse.workflows.engine.resources import granted_cores, granted_memory_gb, parse_memory


@pytest.fixture(autouse=True)
def roomy_machine(monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU"):
        monkeypatch.delenv(name, raising=False)


def system(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root


def test_a_parent_cgroups_limit_binds(tmp_path):
    limits = {"job/step/cpu.max": "max 100000", "job/cpu.max": "350000 100000", "job/memory.max": str(2**30)}
    system(tmp_path, {"proc/self/cgroup": "0::/job/step\n"} | {f"sys/fs/cgroup/{k}": v for k, v in limits.items()})
    assert (granted_cores(tmp_path), granted_memory_gb(tmp_path)) == (3, 1)


def test_cgroup_version_1(tmp_path):
    limits = {"cpu,cpuacct/cpu.cfs_quota_us": "200000", "cpu,cpuacct/cpu.cfs_period_us": "100000"}
    limits["memory/job/memory.limit_in_bytes"] = str(2**29)
    files = {"proc/self/cgroup": "4:memory:/job\n2:cpu,cpuacct:/\n"} | {
        f"sys/fs/cgroup/{k}": v for k, v in limits.items()
    }
    assert (granted_cores(system(tmp_path, files)), granted_memory_gb(tmp_path)) == (2, 0.5)


def test_a_slurm_allocation(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "256")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")
    assert (granted_cores(tmp_path), granted_memory_gb(tmp_path)) == (4, 1)


def test_sizes_of_memory():
    assert {parse_memory(text) for text in ("8G", "8 GB", "8gib", "8192", "8192M")} == {8}
    for text in ("lots", "0", "-1G"):
        with pytest.raises(InputError, match="--mem"):
            parse_memory(text)


def test_memory_high_binds_like_memory_max(tmp_path):
    limits = {"sys/fs/cgroup/job/memory.max": "max\n", "sys/fs/cgroup/job/memory.high": f"{2**30}\n"}
    assert granted_memory_gb(system(tmp_path, {"proc/self/cgroup": "0::/job\n"} | limits)) == 1
