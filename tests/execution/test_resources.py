import os

import psutil
import pytest

from qiskit_paulitrunc._execution import resources

GB = 2**30


@pytest.fixture
def container(tmp_path, monkeypatch):
    """Puts the process in control groups with some files, on a machine with eight cores."""

    def enter(membership, files):
        for name, text in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
        monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "membership")
        monkeypatch.setattr(resources, "_address_space_left", lambda: float("inf"))
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
        return resources.default_memory(), resources.usable_cores()

    return enter


def test_the_tightest_group_above_the_process_counts(container):
    files = {"a/memory.max": GB, "a/b/memory.max": "max", "a/b/cpu.max": "150000 100000"}
    assert container("0::/a/b", files) == (GB / 2, 2)


def test_version_one_groups(container):
    files = {
        "memory/memory.limit_in_bytes": GB,
        "cpu/cpu.cfs_quota_us": 300_000,
        "cpu/cpu.cfs_period_us": 100_000,
    }
    assert container("4:memory:/docker/x\n3:cpu,cpuacct:/docker/x", files) == (GB / 2, 3)


@pytest.mark.parametrize("membership", ["0::/", "1:pids:/"])
def test_without_limits_the_machine_counts(container, membership):
    files = {"memory.max": "max", "cpu.max": "max 100000"}
    assert container(membership, files) == (psutil.virtual_memory().total / 2, 8)
